from narxsearch.cli.main import main

raise SystemExit(main())

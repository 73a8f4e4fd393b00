"""`python search.py ARGS`, and so `ray submit cluster.yaml search.py -- ARGS`, is `narxsearch search ARGS`."""

import sys

from narxsearch.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(["search", *sys.argv[1:]]))

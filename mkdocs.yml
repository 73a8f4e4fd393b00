site_name: narxsearch
strict: true
use_directory_urls: false # So that site/index.html opens without a server.
exclude_docs: tools/
hooks: [docs/tools/links.py]
theme:
  name: mkdocs
  highlightjs: false # It would be fetched from a CDN.
  navigation_depth: 3
markdown_extensions:
  - toc: {toc_depth: 3}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            separate_signature: true
nav:
  - Home: index.md
  - tutorial.md
  - Use:
      - command-line.md
      - python.md
      - data.md
      - many-series.md
      - planning.md
      - signs.md
      - report.md
      - checking.md
      - physics.md
      - analysis.md
      - export.md
      - mlflow.md
      - clusters.md
      - reliability.md
  - Methods:
      - methods.md
      - training.md
      - validation.md
      - sweep.md
      - evolution.md
      - final-models.md
      - intervals.md
      - papers.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks-methods.md
      - data-sources.md
  - Look up:
      - reference.md
      - glossary.md
      - model-file.md
      - architecture.md

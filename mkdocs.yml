# `make docs` builds the manual into build/site/, and `mkdocs serve` shows it in a browser.
# The site loads nothing from the web.
site_name: mibench
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the default fonts are loaded from the web
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

extra_css: [site.css]

plugins:
  - search:
      separator: '[\s\-.=]+' # so that `max_epochs` finds `trainer.max_epochs`

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

nav:
  - Home: index.md
  - Install: install.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/reproduce.md
      - guides/own-recordings.md
      - guides/own-method.md
      - guides/protocols.md
      - guides/check-and-explain.md
      - guides/live.md
      - guides/cluster.md
  - Reference:
      - reference/commands.md
      - reference/configuration.md
      - reference/settings.md
      - reference/python.md
      - reference/datasets.md
      - reference/formats.md
      - reference/preprocessing.md
      - reference/protocols.md
      - reference/components.md
      - reference/training.md
      - reference/runs.md
      - reference/report.md
      - reference/mlflow.md
      - reference/decoders.md
      - reference/glossary.md
  - Background:
      - background/methods.md
      - background/results.md
      - background/performance.md
      - background/leakage.md
  - Development: development.md

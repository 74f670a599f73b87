# The site that `make docs` builds with Zensical.
site_name: awa-torch
docs_dir: build/manual  # written by docs/stage.py
site_dir: build/site
use_directory_urls: false  # so that the pages also open as plain files
extra_css: [site.css]

theme:
  font: false  # the reader's own fonts, and none from another site
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Home: index.md
  - Getting started:
      - callback.md
      - transformers.md
      - plain-pytorch.md
      - awa-average.md
      - sweeps.md
      - report.md
  - Tasks:
      - scoring.md
      - early-stopping.md
      - interruptions.md
      - object-storage.md
      - exports.md
      - large-models.md
      - recipes.md
      - troubleshooting.md
      - applications.md
      - upgrading.md
  - Reference:
      - api.md
      - awa-average-reference.md
      - methods.md
      - model-state.md
      - compatibility.md
      - formats.md
      - architecture.md
  - Theory and benchmarks:
      - theory.md
      - head-to-head.md
      - head-to-head-results.md
      - performance.md

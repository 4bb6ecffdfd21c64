site_name: pymc_sae
site_description: Small area estimation
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Overview: index.md
  - Installing: install.md
  - From a survey to a poverty map: tutorial.md
  - Counts, categories and cells: counts.md
  - From a table of direct estimates: area-level.md
  - Several rounds, and what changed: time.md
  - Borrowing from neighbours: space.md
  - Coming from R: from-r.md
  - The survey's design: design.md
  - The automatic model: automatic.md
  - Targets: targets.md
  - Checking the results: diagnostics.md
  - Explaining the estimates: explaining.md
  - Publishing: publishing.md
  - Plots: plots.md
  - The named models: models.md
  - Terms: terms.md
  - Choosing a model: choosing.md
  - Tables, files and the command: files.md
  - Saved fits: saved-fits.md
  - Glossary: glossary.md
  - Methods: samplers.md
  - Performance: performance.md
  - Evidence: evidence.md
  - API: api.md
  - Architecture: architecture.md
hooks: [docs/run_examples.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - attr_list
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

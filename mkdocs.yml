site_name: pymc_sae
site_description: Outlier-robust unit-level small area estimation
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Overview: index.md
  - Installing: install.md
  - Your own data in ten minutes: tutorial.md
  - The survey's design: design.md
  - The models: models.md
  - Choosing a model: choosing.md
  - Targets: targets.md
  - Diagnostics: diagnostics.md
  - Tables, files and the command: files.md
  - Saved fits: saved-fits.md
  - Coming from R: from-r.md
  - The samplers: samplers.md
  - Performance: performance.md
  - Evidence: evidence.md
  - API: api.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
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

site_name: qnstop-jax
strict: true
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - calibration.md
      - intervals.md
      - constraints.md
      - mixed.md
      - pareto.md
      - programs.md
      - expensive.md
      - checkpoints.md
      - scaling.md
      - jax.md
      - networks.md
      - comparing.md
      - choosing.md
      - extending.md
      - coming-from.md
  - Reference:
      - reference.md
      - api.md
      - workbench.md
      - files.md
      - glossary.md
  - Background:
      - adaptive.md
      - searches.md
      - algorithm.md
      - fortran.md
      - methods.md
      - direct.md
      - pattern.md
      - quality.md
      - benchmarks.md
      - papers.md
      - compiling.md

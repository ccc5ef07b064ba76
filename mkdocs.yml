site_name: vtv-torch
theme:
  name: material
  font: false
nav:
  - index.md
  - Files:
      - command.md
      - files.md
      - other-formats.md
  - Arrays:
      - arrays.md
      - noise.md
      - volumes.md
      - large-data.md
      - deconvolution.md
      - kernels.md
  - inverse-problems.md
  - Models of your own:
      - layer.md
      - gpu.md
      - parameters.md
      - own-data.md
      - training.md
      - own-operator.md
      - extending.md
  - models.md
  - method.md
  - api.md
  - benchmarks.md
  - architecture.md
  - glossary.md
  - changelog.md
exclude_docs: "*.py"
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            separate_signature: true
            merge_init_into_class: true

site_name: vtv-torch
theme:
  name: material
  font: false
nav:
  - index.md
  - denoising.md
  - deblurring.md
  - command.md
  - large-data.md
  - inverse-problems.md
  - layer.md
  - gpu.md
  - training.md
  - models.md
  - method.md
  - api.md
  - benchmarks.md
  - architecture.md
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

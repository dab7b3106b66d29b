site_name: sossdp-ray
site_dir: build/manual
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the network
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warnings: false # the docstrings leave types to the annotations
nav:
  - index.md
  - tutorial.md
  - How to:
      - segments.md
      - constraints.md
      - medoids.md
      - graphs.md
      - large-data.md
      - cluster.md
  - Reference:
      - usage.md
      - files.md
      - api.md
      - certificates.md
      - benchmarks.md
  - Inside:
      - method.md
      - architecture.md

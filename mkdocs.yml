site_name: torchcp_noise
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - Guides:
      - audit.md
      - checking.md
      - questions.md
      - learning.md
      - parts.md
      - command-line.md
      - labels.md
      - lightning.md
      - saving.md
      - estimation.md
  - Look up: [reference.md, interface.md, glossary.md]
  - Methods and proofs: [audit-method.md, certificate.md, descent.md, last-crossing.md, methods.md]
  - Measurements: [results.md, paper.md, speed.md]
  - architecture.md

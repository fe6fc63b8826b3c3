# mkdocs serve --config-file .ci/mkdocs.yml
site_name: ucn_torch
site_description: Fast, differentiable precoders for user-centric and cell-free massive MIMO in PyTorch
docs_dir: ../docs
site_dir: ../site
strict: true
use_directory_urls: false # so that the built pages open from a folder too

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  links: {anchors: warn, unrecognized_links: warn}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "!^extra_repr$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials: [tutorials/solve.md, tutorials/train.md, tutorials/embed.md]
  - Guides:
      - choosing.md
      - api.md
      - running.md
      - cell-free.md
      - samples.md
      - links-and-power.md
      - training.md
      - embedding.md
      - kernels.md
      - benchmark.md
  - Channels: [channels.md, sionna.md, channel-model.md]
  - Reference: [reference.md, method.md, design.md]
  - Measurements: [performance.md, validation.md, paper.md]

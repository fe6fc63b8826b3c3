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
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  links: {anchors: warn, unrecognized_links: warn}

plugins:
  - search

# `make docs` builds the manual into site/. Nothing is fetched, when it is built or when it is read.
site_name: deepbsde
strict: true
use_directory_urls: false # so that site/index.html opens from the disk
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  /problems/
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
hooks: [docs/hooks.py]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true, pygments_style: friendly }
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
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_overloads: false
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: { warnings: false }
nav:
  - index.md
  - Guides:
      - guides/mean-time.md
      - guides/rare-event.md
      - guides/long-mean.md
      - guides/price.md
      - guides/nonlinear-pde.md
      - guides/reactions.md
      - statuses.md
      - gallery.md
  - Reference:
      - problem-files.md
      - python.md
      - api.md
      - commands.md
      - files.md
      - cluster.md
  - The method:
      - method/idea.md
      - method/interval.md
      - method/steps.md
      - method/training.md
      - method/control-variate.md
      - method/importance-sampling.md
      - method/branching.md
      - method/long-means.md
      - method/ensemble.md
      - method/grid.md
      - method/newton.md
      - method/sensitivities.md
      - method/limits.md
      - glossary.md
      - bibliography.md
  - The project:
      - measurements.md
      - paper.md
      - architecture.md

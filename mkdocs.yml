# The manual as a site: ./run docs. tools/manual.py adds the front page and the reference.
site_name: gmrfcore
site_description: Gaussian Markov random fields and Bayesian disease mapping for Python
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
hooks: [tools/manual.py]
watch: [README.md, src]
extra_css: [manual.css]
not_in_nav: /source/

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - models.md
      - migrating.md
      - upgrading.md
      - glossary.md
  - Models:
      - Surfaces:
          - lattice.md
          - rasters.md
          - points.md
          - sources.md
      - Areas:
          - areal.md
          - graphs.md
          - wishart.md
      - Both:
          - spacetime.md
          - diseases.md
  - Fitting:
      - data.md
      - tables.md
      - priors.md
      - running.md
      - checking.md
      - reporting.md
  - Toolkit:
      - toolkit.md
  - Reference: []  # filled by tools/manual.py
  - Methods:
      - benchmarks.md
      - samplers.md
      - lattice-sampler.md
      - files.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.prune
    - navigation.sections
    - navigation.tabs
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_section_style: list
            extensions: ["tools/manual.py:Docstrings"]
            filters: ["!^_"]
            group_by_category: false
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_source: false

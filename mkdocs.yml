site_name: jaxsta
site_description: Fast, robust moves of mechanical systems, from a Lagrangian, in JAX
# So that the site also opens from a folder, with no server.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  theme/hooks.py
  __pycache__/
hooks: [docs/theme/hooks.py]
watch: [jaxsta]
extra_css: [theme/style.css]

nav:
  - Overview: index.md
  - Tasks:
      - first-move.md
      - systems.md
      - robots.md
      - impacts.md
      - machines.md
      - smooth-moves.md
      - optimal-control.md
      - robustness.md
      - observables.md
      - noise.md
      - feedback.md
      - scaling.md
      - files.md
  - Reference:
      - methods.md
      - paper.md
      - benchmarks.md
      - file-format.md
      - architecture.md
  # The hook adds a page for each section of api.md.
  - API:
      - All names: api.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
  palette:
    primary: teal

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

site_name: qojax
site_description: Runge-Kutta solvers in JAX that hold invariants to round-off
use_directory_urls: false  # so that the built pages also open as files
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/site_hooks.py]
watch: [README.md, notebooks, qojax]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - tables
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - tutorial.md
  - Manual:
      - invariants.md
      - adaptive.md
      - models.md
      - stiff.md
      - gradients.md
      - fitting.md
      - scaling.md
      - migrating.md
      - failures.md
      - limits.md
  - reference.md
  - Examples:
      - notebooks/three_bodies.md
      - notebooks/mechanism.md
      - notebooks/finite_elements.md
      - notebooks/kinetics.md
      - notebooks/control_loop.md
      - notebooks/neural_field.md
      - notebooks/energy_balance.md
      - notebooks/long_orbits.md
      - notebooks/solitons.md
      - notebooks/poincare_section.md
      - notebooks/euler_shock.md
      - notebooks/lynx_and_hare.md
  - The paper:
      - method.md
      - notebooks/linear_dissipative.md
      - notebooks/oscillator.md
      - notebooks/burgers.md
      - notebooks/rigid_body.md
  - Project:
      - performance.md
      - CHANGELOG.md
      - internals.md

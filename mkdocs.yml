site_name: neuralfe
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials: [guide.md, control.md, evidence.md, molecules.md, crystals.md, liquids.md]
  - How to: [large.md, analyze.md, coordinates.md, particles.md, processes.md]
  - Method: [method.md, example1.md, yardsticks.md, paper.md]
  - Reference: [api.md, cli.md, formats.md, benchmarks.md, architecture.md]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [tables.css]

markdown_extensions:
  - pymdownx.betterem:
      smart_enable: all  # So that u* and P* begin no emphasis.
  - pymdownx.superfences
  - toc:
      permalink: true

hooks:
  - scripts/docs_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: false
            merge_init_into_class: true
            members_order: alphabetical

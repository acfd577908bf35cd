site_name: jesloo
use_directory_urls: false  # So that the pages open from disk.
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
nav:
  - Tutorial: index.md
  - Worked cases:
      - curve.md
      - solvers.md
      - optimum.md
      - goals.md
  - Guides:
      - studies.md
      - inputs.md
      - outputs.md
      - amending.md
      - dakota.md
      - umbridge.md
      - running.md
      - slurm.md
      - by-hand.md
      - noise.md
      - diagnostics.md
      - handing-over.md
      - emulator.md
  - Research:
      - core.md
      - strategy.md
      - sweeps.md
      - comparing.md
      - method.md
      - loogain.md
  - Benchmarks:
      - accuracy.md
      - speed.md
      - paper.md
  - Reference:
      - config.md
      - commands.md
      - api.md
      - journal.md
      - limits.md
      - troubleshooting.md
      - contributing.md

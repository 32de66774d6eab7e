site_name: jaxqse
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from the disk
exclude_docs: scripts/
hooks: [docs/scripts/site.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # two arguments may share a line
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true, block_tag: div, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - reference/glossary.md
  - Guides:
      - guides/planning.md
      - guides/sequential.md
      - guides/optimization.md
      - guides/noise.md
      - guides/combining.md
      - guides/circuits.md
      - guides/devices.md
      - guides/sweeps.md
      - guides/clusters.md
      - guides/irreps.md
      - guides/network.md
  - Reference:
      - reference/api.md
      - reference/cli.md
      - reference/inputs.md
      - reference/openqasm.md
      - reference/files.md
      - reference/precision.md
      - reference/benchmarks.md
      - names/jaxqse.md
      - names/circuits.md
      - names/design.md
      - names/irreps.md
      - names/network.md
      - names/sequential.md
  - Theory:
      - theory/mathematics.md
      - theory/optimality.md
      - theory/lower-bound.md
      - theory/scaling.md
  - The project:
      - changelog.md
      - contributing.md
      - reference/architecture.md

site_name: jaxtraffic
site_description: Congested traffic in JAX
use_directory_urls: false  # The built site then also works from a folder, without a server.
strict: true
exclude_docs: tools/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
hooks: [docs/tools/mathml.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Models:
      - Static continuum: wardrop.md
      - Dynamic continuum: pdue.md
      - Network equilibrium: assignment.md
      - Rerouting: ctm.md
      - Distance maps: eikonal.md
  - Guides:
      - The command: command.md
      - Using the library: python.md
      - Derivatives: derivatives.md
      - GPUs and clusters: clusters.md
      - Benchmarks: benchmarks.md
  - Files:
      - Scenario files: files.md
      - Maps: maps.md
      - Networks: networks.md
      - A city from its roads: roads.md
      - Results: results.md
  - Reference:
      - jaxtraffic: reference/jaxtraffic.md
      - wardrop: reference/wardrop.md
      - pdue: reference/pdue.md
      - assignment: reference/assignment.md
      - ctm: reference/ctm.md
      - eikonal: reference/eikonal.md
      - grid: reference/grid.md
      - network: reference/network.md
  - Development:
      - Architecture: architecture.md
      - Extending: extending.md
      - Glossary: glossary.md

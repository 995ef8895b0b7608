site_name: torch_stc
site_description: Learn self-triggered controllers with Gaussian processes, in PyTorch
strict: true
use_directory_urls: false  # so that the site opens from the disk
exclude_docs: "*.py\n__pycache__/"
hooks: [docs/hooks.py]
extra_css: [site.css]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Your own plant: own-plant.md
      - Logs: logs.md
      - A real rig: rigs.md
      - A heated room: room.md
      - Before you switch on: validation.md
      - For researchers: research.md
      - A link, and C: deployment.md
      - A real home: home.md
      - The MQTT service: mqtt.md
      - Sharp edges: sharp-edges.md
  - Background:
      - Method: method.md
      - The paper and the code: paper.md
      - Results: results.md
      - Performance: performance.md
  - API reference: api.md
  - Changelog: changelog.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no request leaves the reader's machine
  features: [content.code.copy, navigation.sections, navigation.footer, toc.follow, toc.integrate]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 4}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 4
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list

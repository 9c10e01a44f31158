site_name: jfail
site_description: Exact pathsums of weighted automata with failure arcs, in JAX
use_directory_urls: false # So that the site also opens from disk.
strict: true
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn

nav:
  - Tutorial: index.md
  - Guides: [batches.md, crf.md, pytorch.md, tagger.md, ctc.md, words.md, decode.md, chains.md, streams.md,
      lattices.md, estimating.md, adapting.md, models.md]
  - Reference: [reference.md, automata.md, commands.md, files.md, algorithms.md, performance.md, architecture.md]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^tree_", "!^extra_repr"]
            heading_level: 3
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_labels: false
            show_source: false
            show_attribute_values: false

site_name: learned-comp
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/site_hooks.py]
watch: [README.md, docs]
not_in_nav: |
  /examples/*
  /benchmarks/*
validation: {anchors: warn}
nav:
  - README.md
  - Start: [docs/tutorial.md, docs/method.md, docs/conventions.md, docs/experiments.md, docs/papers.md]
  - Set-ups: [docs/readings.md, docs/channels.md, docs/access.md, docs/baselines.md, docs/training.md]
  - Build on it: [docs/building.md, docs/vectors.md, docs/rounds.md, docs/federated.md, docs/coding.md]
  - Deploy: [docs/export.md, docs/radios.md]
  - Reference: [docs/api.md, docs/architecture.md, docs/results.md, CHANGELOG.md]
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences: [{name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format ""}]
extra_javascript: [https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/manual/source]
          options:
            extensions: [docs/site_hooks.py:Docstrings]
            filters: ["!^_"]
            docstring_options: {warnings: false}
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false

site_name: jaxddc
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - models.md
  - controls.md
  - notation.md
  - methods.md
  - data.md
  - estimation.md
  - people.md
  - inference.md
  - dynamics.md
  - accuracy.md
  - batches.md
  - errors.md
  - benchmarks.md
  - replications.md
  - migrating.md
  - architecture.md
  - api.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            inherited_members: false
            merge_init_into_class: true
            show_bases: false
            show_source: false

site_name: jaxqn
site_dir: build/site
strict: true
use_directory_urls: false
theme: readthedocs
hooks: [docs/site.py]
exclude_docs: site.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
nav:
  - index.md
  - solving.md
  - recipes.md
  - least-squares.md
  - bounds.md
  - constraints.md
  - switching.md
  - choosing.md
  - methods.md
  - training.md
  - sweeps.md
  - devices.md
  - troubleshooting.md
  - performance.md
  - reproductions.md
  - reference.md
  - architecture.md
  - contributing.md

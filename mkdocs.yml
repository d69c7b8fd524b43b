site_name: lfrzoo
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
extra_css: [style.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Which signal to play: experiment.md
  - Your own data: data.md
  - Fitting well: fitting.md
  - Physics and your own modules: physics.md
  - Training by hand: fitting-by-hand.md
  - The report: report.md
  - Uncertainty: uncertainty.md
  - Continuous time: continuous.md
  - Certificates and linear views: analysis.md
  - Control design: control.md
  - PID, PLCs and microcontrollers: pid.md
  - Export: export.md
  - Reuse in JAX and Flax: reuse.md
  - Baselines and trained models: zoo.md
  - Comparing models: comparing.md
  - Examples: examples.md
  - Coming from another tool: migrating.md
  - The method: method.md
  - Benchmarks: benchmarks.md
  - The model file: file-format.md
  - API: api.md
  - Architecture: architecture.md

site_name: irl-lightning
site_dir: build/manual
strict: true
use_directory_urls: false  # so that the built pages also open as files

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 110
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_bases: false
            show_source: false
            docstring_section_style: list

nav:
  - Start:
      - Quick start: index.md
      - Identification and anchors: identification.md
      - Which estimator: estimators.md
      - Named parameters: structural.md
      - Utilities: utilities.md
  - Your data:
      - Tables and arrays: data.md
      - Images, dicts and Datasets: tensors.md
      - Files: files.md
      - Limits: limits.md
      - Simulators: simulators.md
  - Judge a fit:
      - Audit: audit.md
      - Intervals: intervals.md
      - Compare: compare.md
      - Reports: report.md
      - TensorBoard: tensorboard.md
  - Use a fit:
      - Results: results.md
      - Counterfactuals: counterfactuals.md
      - Export: export.md
  - Large jobs:
      - Scaling: scaling.md
      - Faults: faults.md
  - Reference:
      - Command line: cli.md
      - Dynamic programming: dp.md
      - Benchmarks: benchmarks.md
      - API: api.md
      - Adding an estimator: extending.md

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
  - Tutorials:
      - Quick start: index.md
      - A reward from images: images.md
      - A real panel: panel.md
      - Careers: careers.md
      - Training an agent: agents.md
      - Route choice: routes.md
      - A language model: language.md
      - Preferences: preferences.md
  - How-to:
      - Identification and anchors: identification.md
      - Which estimator: estimators.md
      - Tables and arrays: data.md
      - Choice data: choices.md
      - Images, dicts and Datasets: tensors.md
      - Histories, candidates and ids: histories.md
      - Continuous actions: continuous.md
      - Rewards with no anchor: unanchored.md
      - Learning with an environment: online.md
      - Training: training.md
      - Named parameters: structural.md
      - Hidden types: types.md
      - Lives, payoffs and beliefs: lives.md
      - Dynamic games: games.md
      - TensorBoard: tensorboard.md
      - Audit: audit.md
      - Intervals and means: intervals.md
      - Compare: compare.md
      - Counterfactuals: counterfactuals.md
      - Reports: report.md
      - Export: export.md
      - Scaling: scaling.md
      - Faults: faults.md
      - Adding an estimator: extending.md
  - Reference:
      - Methods: methods.md
      - Notation and objectives: notation.md
      - Architecture: architecture.md
      - Results: results.md
      - Utilities: utilities.md
      - Files: files.md
      - Command line: cli.md
      - Simulators: simulators.md
      - Dynamic programming: dp.md
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - API: api.md

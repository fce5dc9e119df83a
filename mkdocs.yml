site_name: jaxsens
site_description: Derivatives of simulations, with confidence intervals, in JAX
site_dir: build/site
use_directory_urls: false  # so that the built pages open from disk
exclude_docs: tools/
hooks: [docs/tools/hooks.py]

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.tabs, navigation.footer, navigation.sections]
  palette: {primary: blue grey}
extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/tools/signatures.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            merge_init_into_class: true
            members: false
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            line_length: 90

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Get derivatives:
          - how-to/function.md
          - how-to/precision.md
          - how-to/time-courses.md
          - how-to/what-if.md
          - how-to/rare-events.md
          - how-to/fitted-inputs.md
      - Decide:
          - how-to/train.md
          - how-to/optimize.md
          - how-to/select.md
          - how-to/staffing.md
          - how-to/fitting.md
      - Build a model:
          - how-to/queues.md
          - how-to/chains.md
          - how-to/own-model.md
      - Start from a file:
          - how-to/logs.md
          - how-to/rosters.md
          - how-to/prices.md
          - how-to/sbml.md
      - Check and scale up:
          - how-to/exact.md
          - how-to/compare.md
          - how-to/own-method.md
          - how-to/devices.md
  - Explanations:
      - The estimators:
          - explanation/choosing.md
          - explanation/ipa.md
          - explanation/lr.md
          - explanation/kernel.md
          - explanation/weak-derivatives.md
          - explanation/spa.md
          - explanation/finite-differences.md
      - Around them:
          - explanation/steady-state.md
          - explanation/intervals.md
          - explanation/audit.md
          - explanation/importance-sampling.md
          - explanation/optimisation.md
      - Evidence and limits:
          - explanation/performance.md
          - explanation/calibration.md
          - explanation/limitations.md
  - Reference:
      - Python:
          - reference/analyses.md
          - reference/studies.md
          - reference/methods.md
          - reference/models.md
          - reference/distributions.md
          - reference/writing-models.md
          - reference/results.md
          - reference/data.md
          - reference/exact.md
      - Rules and formats:
          - reference/functions.md
          - reference/networks.md
          - reference/runs.md
          - reference/command.md
          - reference/config.md
          - reference/logs.md
          - reference/files.md
          - reference/sbml.md
          - reference/sizes.md
      - Look up:
          - reference/messages.md
          - reference/glossary.md
  - Contributing:
      - contributing/architecture.md
      - contributing/extending.md
      - contributing/internals.md

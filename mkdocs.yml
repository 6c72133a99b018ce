site_name: qjax
site_description: Queueing models solved exactly, in differentiable JAX
strict: true
use_directory_urls: false
hooks: [docs/site_hooks.py]
watch: [README.md, notebooks, qjax]
extra_css: [site.css]
exclude_docs: "*.py*"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # so that the pages ask nothing of another host
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight, toc.integrate]
  palette: { primary: blue grey, accent: blue }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_hooks.py:FencedExamples]
            docstring_options: { warnings: false } # arguments that share a line would each be reported
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""] }
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Overview: index.md
  - Start:
      - installation.md
      - tutorial.md
      - find-your-queue.md
      - why-nan.md
  - Write a model:
      - your-own-queue.md
      - systems.md
      - general-times.md
  - Analyse:
      - waiting-times.md
      - transients.md
      - simulation.md
      - sweeps.md
      - large-sweeps.md
      - plots.md
  - Decide:
      - optimization.md
      - control.md
      - equilibria.md
      - staffing.md
      - fitting.md
  - Models:
      - models/multi-server.md
      - models/general-service.md
      - models/phase-type-queue.md
      - models/multi-server-retrial.md
      - models/batch-vacation.md
      - models/deterministic-balking.md
      - models/impatient-vacation.md
      - models/retrial-vacation.md
      - models/slotted-retrial.md
      - models/qbd.md
  - Notebooks:
      - notebooks/1-tour.md
      - notebooks/2-papers.md
      - notebooks/3-tuning.md
      - notebooks/4-your-own-model.md
      - notebooks/5-staffing.md
      - notebooks/6-calibration.md
      - notebooks/7-general-times.md
      - notebooks/8-decisions.md
  - Reference:
      - interface.md
      - reference.md
      - command-line.md
      - tables.md
      - limits.md
  - Inside:
      - performance.md
      - solvers.md
      - architecture.md
      - store-format.md

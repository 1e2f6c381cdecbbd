site_name: bids-fnorm
site_description: Functional normalization of fMRI by brain networks
strict: true
exclude_docs: tools/
hooks: [docs/tools/generated.py]
watch: [CONTRIBUTING.md, bids_fnorm/cli]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Material's fonts would be fetched from the web
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

plugins: [search, offline]
extra:
  polyfills: [assets/iframe-worker.js]  # else the offline plugin fetches one
extra_css: [assets/manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Home: index.md
  - The idea: idea.md
  - Tutorial: tutorial.md
  - How to:
      - Work without rest: how-to/no-rest.md
      - Fit your own model: how-to/own-model.md
      - Compare patients and controls: how-to/patients.md
      - Use the warped runs elsewhere: how-to/warped-runs.md
      - Run on a cluster: how-to/cluster.md
  - Running it:
      - Usage: usage.md
      - Options: options.md
      - Inputs: inputs.md
      - Raw data: raw.md
      - Reading the reports: reports.md
      - Outputs: outputs.md
      - Containers and clusters: clusters.md
      - Python API: api.md
  - Methods:
      - The warp and the verdict: methods.md
      - The first level: first-level.md
      - Stats Models: models.md
      - Group tests: group-tests.md
      - Inference: inference.md
      - Connectivity, classification, joint ICA: clinical.md
      - The published methods: papers.md
  - Evidence:
      - Validation: validation.md
      - Performance: performance.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md

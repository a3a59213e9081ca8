site_name: sm_cure
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Obvious parameters have no description, and `**options` lists keywords that no signature has.
            docstring_options: {warnings: false}
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Start:
      - Which model: choosing.md
      - Is a cure model justified: justified.md
  - Guides:
      - Reading files: guides/files.md
      - Mixture: guides/mixture.md
      - A trial, from file to report: guides/trial.md
      - Cohorts and start-stop rows: guides/cohorts.md
      - Life-years from a trial: guides/extrapolation.md
      - Splines and time-varying effects: guides/splines.md
      - A prognostic model: guides/prediction.md
      - Promotion time: guides/promotion-time.md
      - Latent classes: guides/latent-classes.md
      - Recurrent events: guides/recurrent.md
      - A likelihood with no maximum: guides/colorectal.md
      - Missing covariates: guides/missing.md
      - Joint model: guides/joint.md
      - Bayesian fitting: guides/bayes.md
  - Look up:
      - Formulas and data: formulas.md
      - R's spellings: spellings.md
      - Predictions: predictions.md
      - Scoring: scoring.md
      - Penalised fits and scikit-learn: penalised.md
      - Life tables and lifetimes: life-tables.md
      - Likelihoods and parameters: likelihoods.md
      - Estimation: estimation.md
      - Priors: priors.md
      - Warnings: warnings.md
      - Saving: saving.md
      - Parallel work: parallel.md
      - Limits: limits.md
      - Using statsmodels: statsmodels.md
      - Coming from R: r.md
      - Validation: validation.md
      - Architecture: architecture.md
  - API:
      - Models: api/models.md
      - Results: api/results.md
      - Tests and comparisons: api/studies.md
      - Scoring: api/scoring.md
      - Plots: api/plots.md
      - Priors: api/priors.md
      - Data and simulation: api/data.md

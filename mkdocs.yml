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
      - A first analysis: guides/mixture.md
      - Terms: terms.md
      - Is a cure model justified: justified.md
      - Which model: choosing.md
      - Reading files: guides/files.md
      - Coming from R: r.md
  - Guides:
      - Report a trial: guides/trial.md
      - Extrapolate to a lifetime: guides/extrapolation.md
      - Build and score a prediction model: guides/prediction.md
      - Analyse recurrent events and centres: guides/recurrent.md
      - Follow a cohort or a loan book: guides/cohorts.md
      - Fit splines and effects that change: guides/splines.md
      - Get one ratio and a cure rate: guides/promotion-time.md
      - Keep rows with missing covariates: guides/missing.md
      - Use a repeated marker: guides/joint.md
      - Find risk groups: guides/latent-classes.md
      - Cope with no finite maximum: guides/colorectal.md
      - Fit a Bayesian model: guides/bayes.md
  - Reference:
      - Formulas and data: formulas.md
      - R's spellings: spellings.md
      - Predictions: predictions.md
      - Life tables and lifetimes: life-tables.md
      - Scoring: scoring.md
      - Penalised fits and scikit-learn: penalised.md
      - Priors: priors.md
      - Warnings: warnings.md
      - Limits: limits.md
      - Saving: saving.md
      - Parallel work: parallel.md
      - Using statsmodels: statsmodels.md
  - API:
      - Models: api/models.md
      - Results: api/results.md
      - Tests and comparisons: api/studies.md
      - Scoring: api/scoring.md
      - Plots: api/plots.md
      - Priors: api/priors.md
      - Data and simulation: api/data.md
  - Methods:
      - Likelihoods and parameters: likelihoods.md
      - Estimation: estimation.md
      - The papers: papers.md
      - Architecture: architecture.md
  - Validation:
      - Scorecard: validation.md
      - Colorectal and rhDNase data: validation/colorectal-rhdnase.md
      - Mixture and promotion time: validation/cure-models.md
      - Follow-up: validation/follow-up.md
      - Trials and cohorts: validation/trials.md
      - Splines and lifetimes: validation/lifetimes.md
      - Frailties: validation/frailties.md
      - Missing covariates: validation/missing.md
      - Joint model: validation/joint.md
      - Latent classes: validation/latent-classes.md
      - Bayesian fits: validation/bayes.md
      - Penalties and scores: validation/prediction.md
      - Predictions and their errors: validation/outputs.md
      - Speed and memory: validation/speed.md

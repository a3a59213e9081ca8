"""The net: an independent truth, and laws, for every public output of every model variant.

The twin reads a fit's public outputs, and shares no code with the package.

| Module | Job |
|---|---|
| `formulas` | The baselines and transforms of docs/likelihoods.md |
| `splines` | Its splines, and their knots |
| `other_causes` | A life table, and rates that are passed by hand |
| `paths` | Covariates that change along a person's start-stop rows |
| `patients` | Survival of patients of whom everything is known |
| `unseen` | Weighted draws of what is not: random effects, gaps and classes |
| `curve` | A population's one survival curve, and the quantities read from it |
| `twin` | Estimates and standard errors, from the above |
| `simulation` | Whole data sets drawn from a twin |
| `outputs`, `predictions`, `tables` | What to ask of a fit, and the twin's answer |
| `wordings` | Other ways to state a model, which must change no output |
| `checks` | The comparisons and their tolerances |

To test a new variant, list it in tests/variants.py. To test a new `which`, add it to `curve.QUANTITIES`; a new
member of the results goes in `outputs.MEMBERS`.
"""

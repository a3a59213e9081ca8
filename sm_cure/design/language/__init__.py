"""The language of formulas: patsy's, with R's spellings. `expressions` evaluates what the others read."""

"""One module for each kind of thing that is not observed. `base.Integral` is what they have in common."""

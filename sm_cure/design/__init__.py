"""Layer 1: formulas and tables in, checked arrays out."""

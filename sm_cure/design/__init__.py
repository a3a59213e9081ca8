"""Formulas and tables in, checked arrays out."""

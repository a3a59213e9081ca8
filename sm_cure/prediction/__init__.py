"""Quantities for patients and populations, averaged over whatever is not known about them."""

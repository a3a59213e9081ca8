"""Layer 3: sums and integrals over what is not observed."""

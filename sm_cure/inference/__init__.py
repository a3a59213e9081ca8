"""How far to trust a fit: covariances, intervals, the checks behind each warning, and the record of a fit."""

"""Layer 4: optimisers, covariance estimators and samplers."""

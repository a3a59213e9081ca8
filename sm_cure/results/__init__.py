"""Layer 5: estimates on the user's scale, predictions and summaries."""

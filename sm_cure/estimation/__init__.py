"""Finding an estimate, or drawing from a posterior."""

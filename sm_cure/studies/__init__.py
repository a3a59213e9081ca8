"""Analyses that fit or compare several models."""

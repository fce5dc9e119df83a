"""Variance reduction that changes what a run adds up."""

"""Searches for the best parameters, over continuous and integer variables."""

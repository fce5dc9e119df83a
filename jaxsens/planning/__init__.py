"""Everything that is decided before a run: which methods are valid, which is best, and how to replicate."""

"""The machinery of a run: pilots, replications, stopping rules, checkpoints and workers."""

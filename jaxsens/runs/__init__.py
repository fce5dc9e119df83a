"""The machinery of a run: pilots, regimes, stopping rules, checkpoints and workers."""

"""Every warning that goes with a run's results."""

"""The jumps at comparisons that nobody declared: finding them in a step, and the terms that they add."""

"""Turning a plain JAX function `f(params, key)` into a model. `translation.py` lists the passes."""

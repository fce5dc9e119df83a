"""`from_trace`, and the configs that it fits to a log and tries against it. Only trying one imports JAX."""

from jaxsens.fitting.entry import from_trace

__all__ = ["from_trace"]

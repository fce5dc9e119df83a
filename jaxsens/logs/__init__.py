"""Derivatives from the log of a real system (Heidelberger and Towsley, 1987). Nothing here imports JAX."""

from jaxsens.logs.cycles import from_cycles

__all__ = ["from_cycles"]

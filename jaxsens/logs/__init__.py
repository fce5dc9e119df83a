"""Derivatives from the log of a real system (Heidelberger and Towsley, 1987). Nothing here imports JAX."""

from jaxsens.logs.cycles import from_cycles
from jaxsens.logs.logs import from_trace

__all__ = ["from_cycles", "from_trace"]

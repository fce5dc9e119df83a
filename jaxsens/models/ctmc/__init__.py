"""Continuous-time Markov chains from named transitions."""

from jaxsens.models.ctmc.chain import CTMC, Transition
from jaxsens.models.ctmc.queues import mm1, mm1k, mm_infinity

__all__ = ["CTMC", "Transition", "mm1", "mm1k", "mm_infinity"]

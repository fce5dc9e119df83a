"""How small a change in the parameters a program can show, given the floats that it computes in."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp

from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.program import Program


class Resolution(NamedTuple):
    """Limits that rounding sets on finite differences. All are relative."""

    rounding: float  # of a mean over long paths
    narrowest_step: float  # across which that rounding is still small beside the difference
    tie_step: float  # so narrow that only paths which lie exactly on a kink or a jump cross it


FLOAT64, FLOAT32 = Resolution(1e-12, 1e-6, 1e-8), Resolution(1e-6, 1e-3, 1e-4)


def resolution_of(program: Program, inputs: Iterable[int]) -> Resolution:
    """That of the narrowest float which the user's own operations make of these inputs."""
    reached = program.reached_by(inputs)

    def is_narrow(variable: int) -> bool:
        dtype = getattr(program.avals[variable], "dtype", bool)
        return variable in reached and jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 64

    return FLOAT32 if any(any(map(is_narrow, op.outputs)) and place_of(op) for op in program.ops) else FLOAT64

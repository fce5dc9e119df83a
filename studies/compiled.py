"""Running a function both ways: through the compiler, and through XLA with `vmap`."""

import jax
import numpy as np

from jaxsens.compiler import Executable, lanes, translate
from jaxsens.unstable import trace_plainly

AXIS, LANES = "lanes", lanes()


class Both:
    """An argument whose flag in `by_lane` is set has a first axis of lanes. So has every result."""

    def __init__(self, function, examples, by_lane, xla_options=None):
        def lane(*arguments):
            own = [x[jax.lax.axis_index(AXIS)] if flag else x for x, flag in zip(arguments, by_lane, strict=True)]
            return [jax.lax.all_gather(x, AXIS) for x in jax.tree.leaves(function(*own))]

        with jax.enable_x64():
            self.jaxpr = trace_plainly(lane, *examples, axes=[(AXIS, LANES)])[0]
        self.compiled = Executable(translate(self.jaxpr, LANES))
        mapped = jax.vmap(function, [0 if flag else None for flag in by_lane], 0, AXIS, LANES)
        self.xla = jax.jit(mapped, compiler_options=xla_options)

    def assert_same(self, *arguments, ulps=8, absolute=0.0):
        with jax.enable_x64():
            wanted = jax.tree.leaves(self.xla(*arguments))
        for found, own in zip(self.compiled(*arguments), map(np.asarray, wanted), strict=True):
            assert (found.shape, found.dtype) == (own.shape, own.dtype)
            if own.dtype.kind != "f":
                np.testing.assert_array_equal(found, own)
                continue
            precision = np.finfo(own.dtype)
            np.testing.assert_allclose(found, own, ulps * precision.eps, absolute * precision.eps + 4 * precision.tiny)


def primitives(jaxpr):
    """The names of all the operations in a jaxpr, however deep."""
    found = set()
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        found.add(equation.primitive.name)
        for value in equation.params.values():
            for item in value if type(value) is tuple else [value]:
                found |= primitives(item) if hasattr(item, "eqns") else set()
    return found

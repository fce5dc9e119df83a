"""A count of the arithmetic in a traced program. It is rough, but the same on every machine."""

import math
from collections.abc import Iterable

from jaxsens.jaxprs.program import Op, Program

_TURNS = 8  # taken for a loop whose length is not known
# For one element, beside an addition.
_COSTS = {
    **dict.fromkeys(["log", "log1p", "exp", "expm1", "tanh", "logistic", "gather"], 10),
    **dict.fromkeys(["pow", "sin", "cos", "tan", "atan", "atan2", "erf", "erfc", "erf_inv", "lgamma", "digamma"], 100),
    **dict.fromkeys(["igamma", "igammac", "regularized_incomplete_beta", "random_gamma_grad"], 1000),
}
_TABLE = 60  # a function with its own rule for many calls; the gamma quantile is one


def work(program: Program, changing: Iterable[int], wanted: Iterable[int]) -> int:
    """The operations that lie between the `changing` variables and the `wanted` ones."""
    changed, needed, total = set(changing), program.sources(wanted), 0
    for op in program.ops:
        if changed.intersection(op.inputs) and needed.intersection(op.outputs):
            changed.update(op.outputs)
            total += _of(op, program, changed)
    return total


def _of(op: Op, program: Program, changed: set[int]) -> int:
    params, size = op.equation.params, sum(math.prod(program.avals[i].shape) for i in op.outputs)
    first = program.avals[op.inputs[0]].shape
    if op.name == "dot_general":
        return size * math.prod(first[axis] for axis in params["dimension_numbers"][0][0])
    if op.name.startswith(("reduce_", "arg")):
        return math.prod(first)
    if op.name == "sort":
        return size * first[params["dimension"]].bit_length() ** 2 * 4
    if op.name in ("cholesky", "triangular_solve", "lu", "eigh", "svd", "qr"):
        return size * first[-1]
    if op.name == "custom_vmap_call" and not changed.issuperset(op.inputs):
        return size * _TABLE
    if op.name.startswith("scatter") or not (bodies := op.bodies()):
        return size * _COSTS.get(op.name, 1)
    inner = sum(work(body, body.inputs, body.outputs) for body in bodies)
    return max(inner, 1) * (params["length"] if op.name == "scan" else _TURNS if op.name == "while" else 1)

"""Telling a user where their model jumps, and what to do about a jump of that kind."""

from jaxsens.jaxprs.marks import COUNT, place_of
from jaxsens.jaxprs.operations import ORDER_COMPARISONS
from jaxsens.jaxprs.program import Op, names

_ROUNDING = (
    "No continuous draw moves what is rounded, so the result moves in steps: keep it unrounded, or draw it from a law "
    "such as Poisson."
)
_KINDS = [
    (
        ORDER_COMPARISONS | names("eq ne sign"),
        "comparison",
        "What it compares has no density that is known, so the result moves in steps: draw from a continuous law, and "
        "keep the comparison out of while loops. If its two branches meet, write it with maximum or minimum.",
    ),
    (names("floor ceil round rem convert_element_type reduce_precision"), "rounding", _ROUNDING),
    (
        names("argmax argmin sort top_k"),
        "choice of the largest or smallest",
        "No continuous draw moves what it chooses among: use the extreme value itself, or Categorical(softmax(...)).",
    ),
    (
        names("stop_gradient"),
        "stop_gradient",
        "Remove it: it hides a part of the derivative. If it is JAX's own, as in linalg.solve, use js.continuous().",
    ),
    (names("div atan atan2 log log1p sqrt rsqrt pow cbrt asin acos asinh acosh atanh"), "branch cut or sign", ""),
]
_UNKNOWN = "If it is continuous, and JAX can differentiate it, put it inside js.continuous()."


def describe(op: Op) -> tuple[str, str] | None:
    """What jumps and where, and a remedy. None for a jump inside a built-in model, which a user cannot rewrite."""
    if COUNT in op.scope:
        return "It sets a count", "A count has no derivative: estimate at one more, and subtract."
    if (place := place_of(op)) is None:
        return None
    kind, remedy = next((own[1:] for own in _KINDS if op.name in own[0]), (f"operation {op.name}", _UNKNOWN))
    return f"It reaches the {kind} at {place}", remedy or "Where paths never cross it, put it inside js.continuous()."

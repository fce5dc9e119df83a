"""Telling a user where their model jumps, and what to do about a jump of that kind."""

from jaxsens.jaxprs.marks import COUNT, place_of
from jaxsens.jaxprs.operations import ORDER_COMPARISONS
from jaxsens.jaxprs.program import Op, names

_KINDS = [
    (
        ORDER_COMPARISONS | names("eq ne sign"),
        "comparison",
        "If its two branches meet, write it with maximum or minimum.",
    ),
    (
        names("floor ceil round rem convert_element_type reduce_precision"),
        "rounding",
        "Keep it unrounded, or draw it from a law such as Poisson.",
    ),
    (
        names("argmax argmin sort top_k"),
        "choice of the largest or smallest",
        "Use the extreme value itself, or Categorical(softmax(...)).",
    ),
    (
        names("stop_gradient"),
        "stop_gradient",
        "Remove it: it hides a part of the derivative. If it is JAX's own, as in linalg.solve, use js.continuous().",
    ),
    (
        names("div atan atan2 log log1p sqrt rsqrt pow cbrt asin acos asinh acosh atanh"),
        "branch cut or sign",
        "Where paths never cross it, put it inside js.continuous().",
    ),
    (names("scan while"), "loop", "If nothing in it jumps, put it inside js.continuous()."),
]
_UNKNOWN = "If it is continuous, and JAX can differentiate it, put it inside js.continuous()."


def locate_discontinuity(op: Op, obstacle: str | None = None) -> tuple[str, str] | None:
    """What jumps and where, and a remedy. None for a jump inside a built-in model, which a user cannot rewrite.

    `obstacle` is a sentence on why `spa` has no term for it, where that is known.
    """
    if COUNT in op.scope:
        return "It sets a count", "A count has no derivative: estimate at one more, and subtract."
    if (place := place_of(op)) is None:
        return None
    kind, remedy = next((entry[1:] for entry in _KINDS if op.name in entry[0]), (f"operation {op.name}", _UNKNOWN))
    return f"It reaches the {kind} at {place}", f"{obstacle} {remedy}" if obstacle else remedy

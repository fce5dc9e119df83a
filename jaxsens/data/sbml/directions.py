"""The rate of each direction of a reversible reaction, from its one law for the net rate.

The noise depends on the sum of the two rates, so running their difference as one reaction would lose most of it.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxsens.data.sbml.maths import Term, apply, number, product
from jaxsens.data.sbml.signs import Signs, factors
from jaxsens.errors import InputError


class Directions(NamedTuple):
    forward: Term | None
    backward: Term | None


class Sides(NamedTuple):
    """The variables that a reaction takes and gives, those of boundary species too, and what it adds to each."""

    reactants: Collection[str]
    products: Collection[str]
    change: Mapping[str, int]


def directions(
    law: Term, sides: Sides, constants: Mapping[str, float], amounts: Collection[Term], is_marked: bool
) -> Directions:
    """Rates that are never negative, and whose difference is `law`. `amounts` is as for `Signs`.

    `is_marked` is False where the reaction is reversible only by the default of levels 1 and 2.
    """
    reason = "is not plainly a forward rate less a backward one"
    for by_value in (False, True):
        if (split := _split(law, Signs(constants, by_value, amounts))) is None:
            continue
        if split.backward is None:
            return Directions(law, None)
        if (objection := _objection(split, sides)) is None:
            return split
        reason = f"subtracts, but {objection}"
    if not (is_marked or _subtracts(law, constants)):
        return Directions(law, None)
    raise InputError(
        f"it is reversible, and its law {reason}. The noise depends on the rate of each direction, so write it as two "
        'reactions or, if it runs one way only, mark it reversible="false".'
    )


def needs(term: Term, name: str) -> bool:
    """Whether the formula is zero wherever this variable is, by its form alone."""
    match term.kind, term.operands:
        case (("name" | "number"), _):
            return term.detail in (name, 0.0)
        case (("multiply" | "minimum"), operands):
            return any(needs(operand, name) for operand in operands)
        case (("add" | "subtract" | "maximum"), operands):
            return all(needs(operand, name) for operand in operands)
        case (("divide" | "concentration" | "power" | "negative" | "sqrt" | "abs" | "floor" | "tanh"), [first, *_]):
            return needs(first, name)
        case "piecewise", operands:
            return all(needs(piece, name) for piece in (*operands[:-1:2], operands[-1]))
    return False


def _objection(split: Directions, sides: Sides) -> str | None:
    """Why the two parts cannot be the rates of the two directions."""
    assert split.backward is not None
    for name in dict.fromkeys([*sides.reactants, *sides.change]):
        count = sides.change.get(name, 0)
        role, taking = ("forward", split.forward) if count < 0 else ("backward", split.backward)
        if count and taking is not None and not needs(taking, name):
            return f"its {role} part would go on with no {name!r} left"
        # As in k S (total - C), where the difference is what is left of a conserved amount.
        if name not in sides.products and needs(split.backward, name):
            return f"what it subtracts is no backward rate, since that needs the reactant {name!r}"
    return None


def _split(term: Term, signs: Signs) -> Directions | None:
    low, high = signs.bounds(term)
    if low >= 0:
        return Directions(term, None)
    if term.kind in ("multiply", "divide", "concentration"):
        return _split_product(term, signs)
    if term.kind not in ("add", "subtract", "negative", "piecewise"):
        negated = number(-float(term.detail)) if term.kind == "number" else apply("negative", term)
        return Directions(None, negated) if high <= 0 else None
    if term.kind == "piecewise":
        return _split_pieces(term, signs)
    parts = [part for operand in term.operands if (part := _split(operand, signs)) is not None]
    if len(parts) < len(term.operands):
        return None
    if term.kind != "add":
        parts[-1] = Directions(parts[-1].backward, parts[-1].forward)
    sums = ([x for x in side if x is not None] for side in zip(*parts, strict=True))
    return Directions(*(apply("add", *terms) if len(terms) > 1 else next(iter(terms), None) for terms in sums))


def _split_pieces(term: Term, signs: Signs) -> Directions | None:
    forward, backward = list(term.operands), list(term.operands)
    for index in (*range(0, len(forward) - 1, 2), -1):
        if (part := _split(term.operands[index], signs)) is None:
            return None
        forward[index], backward[index] = (side or number(0) for side in part)
    return Directions(apply("piecewise", *forward), apply("piecewise", *backward))


def _split_product(term: Term, signs: Signs) -> Directions | None:
    """One factor may be a difference. The others, and the denominator, go with both of its parts."""
    above, below = factors(term)
    if not all(map(signs.is_not_negative, below)):
        return None
    parts = {x: _split(x, signs) for x in signs.without_pairings(above) if not signs.is_not_negative(x)}
    common, is_negated, difference = [], False, None
    for factor in above:
        part = parts.get(factor, Directions(factor, None))
        if part is None or (all(part) and difference):
            return None
        if all(part):
            difference = part
        else:
            common.append(part.forward or part.backward or factor)
            is_negated ^= part.forward is None
    sides = [side and _quotient([*common, side], below) for side in difference or (number(1), None)]
    return Directions(*(reversed(sides) if is_negated else sides))


def _quotient(numerators: list[Term], denominators: list[Term]) -> Term:
    """Like factors cancel, or the backward part of S (1 - P / (K S)) would be undefined where S is zero."""
    above, below = factors(apply("multiply", *numerators))
    kept = []
    for divisor in (*below, *denominators):
        if divisor in above:
            above.remove(divisor)
        else:
            kept.append(divisor)
    top = product(*[factor for factor in above if factor != number(1)] or [number(1)])
    return apply("divide", top, product(*kept)) if kept else top


def _subtracts(term: Term, constants: Mapping[str, float]) -> bool:
    """Whether the formula has a minus sign or a negative constant, other than in a denominator or an exponent."""
    if Signs(constants, by_value=True).is_not_negative(term):
        return False
    if term.kind in ("subtract", "negative", "number", "name"):
        return True
    return any(_subtracts(x, constants) for x in term.operands[: 1 if term.kind in ("power", "divide") else None])

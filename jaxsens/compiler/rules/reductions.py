"""Operations that combine the elements along an axis."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jaxsens.compiler import arithmetic
from jaxsens.compiler.arrays import CHEAP, SMALL, Array, Index, Position, Shape, fold, scalar
from jaxsens.compiler.graph import Code
from jaxsens.compiler.rules.shapes import inserted, without
from jaxsens.compiler.site import Site, rule
from jaxsens.compiler.values import BOOL, INDEX, Value

_CHAINS = 4  # partial results, so that each operation need not wait for the one before
_COSTLY = 100
Combine = Callable[[Value, Value], Value]
COMBINERS: dict[str, Combine] = {
    "sum": lambda a, b: a | b if a.dtype == BOOL else a + b,
    "prod": operator.mul,
    "max": arithmetic.maximum,
    "min": arithmetic.minimum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}


def _start(code: Code, name: str, dtype: np.dtype, varying: bool) -> Value:
    """The identity element of a reduction, such as 0 for a sum."""
    if name not in ("max", "min"):
        identity = code.constant(~dtype.type(0) if name == "and" else int(name == "prod"), dtype)
    else:
        ends = (
            (-np.inf, np.inf)
            if dtype.kind == "f"
            else (0, 1)
            if dtype == BOOL
            else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        identity = code.constant(ends[name == "min"], dtype)
    return code.spread(identity) if varying else identity


def _reduce(site: Site, name: str, shape: Shape, term: Callable[[Index], Value], varying: bool) -> Value:
    combine, start = COMBINERS[name], _start(site.code, name, site.dtype, varying)
    if math.prod(shape) <= SMALL:
        terms = [term(index) for index in np.ndindex(*shape)]
        return functools.reduce(combine, terms) if terms else start
    chains = _CHAINS if site.dtype.kind == "f" and shape[-1] > SMALL * _CHAINS else 1
    turns, rest = divmod(shape[-1], chains)

    def add(index: Index, *totals: Value) -> list[Value]:
        return [combine(total, term((*index[:-1], index[-1] * chains + i))) for i, total in enumerate(totals)]

    def add_rest(index: Index, total: Value) -> list[Value]:
        return [combine(total, term((*index[:-1], index[-1] + turns * chains)))]

    total = functools.reduce(combine, fold(site.code, (*shape[:-1], turns), add, *[start] * chains))
    return fold(site.code, (*shape[:-1], rest), add_rest, total)[0]


def _merged(kept: Index, axes: Sequence[int], reduced: Index) -> Index:
    others, given = iter(kept), dict(zip(axes, reduced, strict=True))
    return tuple(given[axis] if axis in given else next(others) for axis in range(len(kept) + len(axes)))


@rule(" ".join(f"reduce_{name}" for name in COMBINERS))
def _reduction(site: Site, x: Array) -> Array:
    return reduced(site, site.op.name.removeprefix("reduce_"), x, site.params["axes"])


def reduced(site: Site, name: str, x: Array, axes: Sequence[int]) -> Array:
    shape = tuple(x.shape[axis] for axis in axes)

    def element(index: Index) -> Value:
        return _reduce(site, name, shape, lambda inner: x.at(_merged(index, axes, inner)), x.varying)

    return site.formula(element, x, cost=_COSTLY)


@rule("reduce")
def _any_reduction(site: Site, *operands: Array) -> list[Array]:
    arrays, starts = operands[: len(site.results)], [start.at(()) for start in operands[len(site.results) :]]
    axes, varying = sorted(site.params["dimensions"]), any(operand.varying for operand in operands)
    drafts = [site.blank(varying, number) for number in range(len(arrays))]

    def write(index: Index) -> None:
        def combine(inner: Index, *totals: Value) -> list[Value]:
            values = [*totals, *(x.at(_merged(index, axes, inner)) for x in arrays)]
            return [
                combined.at(())
                for combined in site.translator.run(site.body(site.params["jaxpr"]), list(map(scalar, values)))
            ]

        shape = tuple(arrays[0].shape[axis] for axis in axes)
        totals = fold(site.code, shape, combine, *(map(site.code.spread, starts) if varying else starts))
        for draft, total in zip(drafts, totals, strict=True):
            draft.put(index, total)

    fold(site.code, site.shape, write)
    return [draft.finish() for draft in drafts]


@rule("argmax argmin")
def _position_of_extreme(site: Site, x: Array) -> Array:
    """The index of the maximum or minimum: the first of equals, or the first NaN."""
    (axis,), name, code = site.params["axes"], site.op.name.removeprefix("arg"), site.code
    size, is_better = x.shape[axis], operator.gt if name == "max" else operator.lt

    def element(index: Index) -> Value:
        start = [_start(code, reduction, dtype, x.varying) for reduction, dtype in ((name, x.dtype), ("sum", INDEX))]

        def at(place: Position) -> Value:
            return x.at(inserted(index, axis, place))

        def compare(inner: Index, best: Value, place: Value) -> list[Value]:
            candidate = at(inner[0])
            better = is_better(candidate, best) | (arithmetic.is_nan(candidate) & best.equals(best))
            return [better.where(candidate, best), better.where(inner[0], place)]

        def one_by_one(*_: Value) -> Sequence[Value]:
            return fold(code, (size,), compare, *start)[1:]

        if size <= SMALL or x.dtype.kind != "f" or x.cost > CHEAP:
            return arithmetic.convert(one_by_one()[0], site.dtype)
        # In a tournament few comparisons wait for others. It takes NaN for infinity, so a win by that is replayed.
        extreme = code.constant(np.inf if name == "max" else -np.inf, x.dtype)
        best, place = _tournament(lambda i: is_better(extreme, at(i)).where(at(i), extreme), size, is_better, start)
        (place,) = code.repeat(code.in_any_lane(best.equals(extreme)).where(1, 0), one_by_one, place, guarded=True)
        return arithmetic.convert(place, site.dtype)

    return site.formula(element, x, cost=_COSTLY)


def _tournament(
    at: Callable[[Position], Value], size: int, is_better: Combine, start: Sequence[Value]
) -> Sequence[Value]:
    """The best of so many elements and its place, the first of equals."""

    def winner(first: Position, count: int, offset: int = 0) -> tuple[Value, Position]:
        """Of some neighbours, with its place counted from `first`."""
        if count == 1:
            return at(first + offset), offset
        half = count // 2
        (a, a_place), (b, b_place) = winner(first, half, offset), winner(first, count - half, offset + half)
        return is_better(b, a).where(b, a), is_better(b, a).where(b_place, a_place)

    def play(first: Position, count: int, best: Value, place: Value) -> list[Value]:
        candidate, among = winner(first, count)
        better = is_better(candidate, best)
        return [better.where(candidate, best), better.where(among + first, place)]

    rounds, rest = divmod(size, SMALL)
    so_far = start[0].code.repeat(rounds, lambda turn, *so_far: play(turn * SMALL, SMALL, *so_far), *start)
    return play(rounds * SMALL, rest, *so_far) if rest else so_far


@rule("cumsum cumprod cummax cummin")
def _running(site: Site, x: Array) -> Array:
    name, axis, draft = site.op.name.removeprefix("cum"), site.params["axis"], site.blank(x.varying)

    def run_along(index: Index) -> None:
        def add(inner: Index, total: Value) -> list[Value]:
            place = inserted(index, axis, x.shape[axis] - 1 - inner[0] if site.params["reverse"] else inner[0])
            draft.put(place, total := COMBINERS[name](total, x.at(place)))
            return [total]

        fold(site.code, (x.shape[axis],), add, _start(site.code, name, x.dtype, x.varying and x.shape[axis] > SMALL))

    fold(site.code, without(x.shape, axis), run_along)  # type: ignore[arg-type]
    return draft.finish()


@rule("dot_general")
def _dot(site: Site, a: Array, b: Array) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = site.params["dimension_numbers"]
    shape, a, b = tuple(a.shape[axis] for axis in summed_a), a.settled(), b.settled()
    batches, split = len(batch_a), len(a.shape) - len(summed_a)

    def element(index: Index) -> Value:
        def term(inner: Index) -> Value:
            left = a.at(_merged(index[batches:split], [*batch_a, *summed_a], index[:batches] + inner))
            right = b.at(_merged(index[split:], [*batch_b, *summed_b], index[:batches] + inner))
            left, right = arithmetic.convert(left, site.dtype), arithmetic.convert(right, site.dtype)
            return left & right if site.dtype == BOOL else left * right

        return _reduce(site, "sum", shape, term, a.varying or b.varying)

    return site.formula(element, a, b, cost=_COSTLY if math.prod(shape) > 1 else 1)

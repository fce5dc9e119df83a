"""Solving for the values of one scalar input at which a program's branches change.

Between kinks, a gap that is affine in the input x is zero at x - gap / slope. A gap such as a exp(b x) - c is first
made affine, by applying the inverse of each outer function to the other side.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

import jax.numpy as jnp

from jaxsens.arrays import Real
from jaxsens.jaxprs.branches import Sides, compares_two, is_branch, sides
from jaxsens.jaxprs.marks import UNUSED
from jaxsens.jaxprs.operations import KINKS, LINEAR, Kind, is_real, kind_of, tests_for_nan
from jaxsens.jaxprs.program import Op, Program, names
from jaxsens.jaxprs.slopes import moved_by

_CHOICES = names("select_n max min clamp reduce_max reduce_min gather dynamic_slice dynamic_update_slice sort top_k")
_PRODUCTS = names("mul dot_general div")
_Inverse = Callable[[Real], list[Real]]
_INVERSES: Mapping[str, _Inverse] = {
    "copy": lambda y: [y],
    "neg": lambda y: [-y],
    "abs": lambda y: [y, -y],
    "exp": lambda y: [jnp.log(y)],
    "exp2": lambda y: [jnp.log2(y)],
    "expm1": lambda y: [jnp.log1p(y)],
    "log": lambda y: [jnp.exp(y)],
    "log1p": lambda y: [jnp.expm1(y)],
    "sqrt": lambda y: [y * y],
    "square": lambda y: [jnp.sqrt(y), -jnp.sqrt(y)],
    "tanh": lambda y: [jnp.arctanh(y)],
    "logistic": lambda y: [jnp.log(y / (1 - y))],
}
_MOST_PIECES = 16  # for one branch
Values = Mapping[int, Real]  # by variable


class _Piece(NamedTuple):
    """A variable that is affine in x, and a function for the levels at which it makes a later one meet a target."""

    variable: int
    levels: Callable[[Real, Values], list[Real]]


class _Flatness(NamedTuple):
    """Whether a variable may fail to move with x, and whether other noise may then give it a density."""

    flat: bool = False  # its slope in x may be zero
    mixed: bool = False  # other continuous noise is added to it
    leaks: bool = False  # both at once: it may lie near a level with no help from x


class Solver:
    """A finder of the values of the scalar variable `x` at which the branches of a program change.

    `noisy` holds the variables that move with any other continuous noise.
    """

    def __init__(self, program: Program, x: int, noisy: Set[int]) -> None:
        self.program, self.x, self.noisy, self.moved = program, x, noisy, moved_by(program, [x])
        self._affine = {x}
        for op in program.ops:
            places = self._places(op)
            if places and all(op.inputs[place] in self._affine for place in places) and _keeps_affine(op, places):
                self._affine.update(op.outputs)

    def _places(self, op: Op) -> list[int]:
        return [place for place, i in enumerate(op.inputs) if i in self.moved]

    def behind(self, branches: Sequence[Op]) -> list[Op] | None:
        """The `branches`, and those that x passes on its way to them. None if one of them cannot be solved."""
        needed, solvable = self.program.sources(i for op in branches for i in op.outputs), []
        for op in self.program.ops:
            if needed.isdisjoint(op.outputs) or not self._places(op) or tests_for_nan(op):
                continue
            if is_branch(op, self.program) and self.can_solve(op):
                solvable.append(op)
            elif is_branch(op, self.program) or op.name in KINKS or not self.moved.issuperset(op.outputs):
                return None
        return solvable

    def can_solve(self, branch: Op) -> bool:
        if self._is_affine(branch):
            return True
        one_sided = self._places(branch) in ([0], [1])[: 1 + compares_two(branch)]
        if not one_sided or not (
            compares_two(branch) or branch.name in names("sign abs floor ceil round convert_element_type")
        ):
            return False
        pieces = self._pieces(branch.inputs[self._places(branch)[0]])
        return pieces is not None and len(pieces) <= _MOST_PIECES

    def _is_affine(self, branch: Op) -> bool:
        places = self._places(branch)
        return all(branch.inputs[place] in self._affine for place in places) and not (
            branch.name == "rem" and 1 in places
        )

    def affine_sides(self, branch: Op, values: Values) -> Iterator[Sides]:
        """Gaps that are affine in x, among whose zeros are the branch's nearest boundary on each side."""
        boundary = sides(branch, [values[i] for i in branch.inputs])
        if not self._is_affine(branch) and self._places(branch) == [1]:
            boundary = Sides(boundary.right, boundary.left)
        targets = [boundary.right]
        if boundary.period is not None:
            targets.append(boundary.right + jnp.where(boundary.gap > 0, boundary.period, -boundary.period))
        for target in targets:
            if self._is_affine(branch):
                yield Sides(boundary.left, target)
                continue
            for variable, levels in self._pieces(branch.inputs[self._places(branch)[0]]) or ():
                yield from (Sides(values[variable], level) for level in levels(target, values))

    def _pieces(self, variable: int) -> list[_Piece] | None:
        if variable in self._affine:
            return [_Piece(variable, lambda target, values: [target])]
        op, pieces = self.program.makers[variable], list[_Piece]()
        places = self._places(op)
        for place in places[:1] if _is_square(op) else places:
            undo = _undoing(op, place, len(places), self.program)
            if undo is None or (inner := self._pieces(op.inputs[place])) is None or len(pieces) > _MOST_PIECES:
                return None
            pieces += [
                _Piece(affine_variable, functools.partial(_composed, undo, levels)) for affine_variable, levels in inner
            ]
        return pieces

    def factors(self) -> set[int]:
        """What x, or something that moves with it, is multiplied by."""
        products = [op for op in self.program.ops if op.name in _PRODUCTS and len(self._places(op)) == 1]
        return {i for op in products for i in op.inputs} - self.moved

    def leaks(self, branch: Op, may_vanish: Callable[[int], bool]) -> bool:
        """Whether its gap may have a density while x has no effect on it. `may_vanish` says which factors can be 0."""
        known = {self.x: _Flatness()}
        for op in self.program.ops:
            if self._places(op):
                flatness = self._flatness(op, known, may_vanish, op is branch)
                if op is branch:
                    return flatness.leaks
                known.update(dict.fromkeys(op.outputs, flatness))
        return True

    def _flatness(
        self, op: Op, known: Mapping[int, _Flatness], may_vanish: Callable[[int], bool], as_gap: bool
    ) -> _Flatness:
        moving = [known[i] for i in op.inputs if i in self.moved]
        others = [i for i in op.inputs if i not in self.moved and is_real(self.program, i)]
        flat, mixed, leaks = map(any, zip(*moving, strict=True))
        if UNUSED in op.scope or kind_of(op, self.program) is Kind.PASSES_ON_NAN:
            return _Flatness(flat, mixed, leaks)
        noisy = not self.noisy.isdisjoint(others)
        if op.name in _PRODUCTS and len(moving) == 1:  # a factor of zero takes all the noise with it
            return _Flatness(flat or any(map(may_vanish, others)), mixed or noisy, leaks or (flat and noisy))
        if op.name in _CHOICES | {"concatenate", "stack", "pad"} and not as_gap:
            return _Flatness(flat or bool(others), mixed or noisy, leaks or noisy)
        among_its_own = op.name in ("reduce_sum", "cumsum") or (
            as_gap and op.name.startswith(("arg", "reduce", "sort", "top"))
        )
        flat |= (len(moving) > 1 and not _is_square(op)) or among_its_own  # slopes may cancel
        return _Flatness(
            flat, mixed or noisy, leaks or (flat and (noisy or (mixed and (len(moving) > 1 or among_its_own))))
        )


def _keeps_affine(op: Op, places: Sequence[int]) -> bool:
    if op.name in _PRODUCTS | {"rem"}:
        return list(places) == [0] or (list(places) == [1] and op.name in ("mul", "dot_general"))
    return op.name in LINEAR | _CHOICES | {"abs"} or (op.name == "integer_pow" and op.equation.params["y"] == 1)


def _is_square(op: Op) -> bool:
    return op.name == "mul" and op.inputs[0] == op.inputs[1]


def _composed(
    first: Callable[[Real, Values], list[Real]],
    then: Callable[[Real, Values], list[Real]],
    target: Real,
    values: Values,
) -> list[Real]:
    return [level for intermediate in first(target, values) for level in then(intermediate, values)]


def _undoing(op: Op, place: int, moving: int, program: Program) -> Callable[[Real, Values], list[Real]] | None:
    """The inverse of an operation in its operand at `place`, as a list of solutions. Spurious ones do no harm."""
    name = "square" if _is_square(op) else op.name
    if name in _INVERSES:
        return lambda y, values: _INVERSES[name](y)
    scalar = not program.avals[op.inputs[place]].shape
    if name in names("select_n max min clamp convert_element_type") or (name == "broadcast_in_dim" and scalar):
        return lambda y, values: [y]
    if name == "integer_pow" and (power := op.equation.params["y"]):
        return lambda y, values: [sign * jnp.abs(y) ** (1 / power) for sign in (1, -1)]
    if moving > 1 or name not in names("add add_any sub mul div pow"):
        return None

    def undo(y: Real, values: Values) -> list[Real]:
        c = values[op.inputs[1 - place]]
        if name == "pow":
            return (
                [jnp.log(y) / jnp.log(c)]
                if place
                else [sign * jnp.abs(y) ** (1 / jnp.asarray(c, jnp.result_type(y))) for sign in (1, -1)]
            )
        if name == "sub":
            return [c - y if place else y + c]
        if name == "div":
            return [c / y if place else y * c]
        return [y / c if name == "mul" else y - c]

    return undo

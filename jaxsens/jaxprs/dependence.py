"""How each result of a traced computation depends on each source: smoothly, with kinks, or with jumps.

Each variable has a `Dependence`. An operation joins those of its operands, and then what moves continuously may gain
a kink, as through `max`, or become a jump, as through a comparison. The analysis errs towards finding a jump.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax

from jaxsens.jaxprs.marks import ANSWERED, CACHED, REORDERING
from jaxsens.jaxprs.operations import Kind, curves, is_partial, is_product, is_real, kind_of, selects, tests_for_nan
from jaxsens.jaxprs.program import Op, Program, body_of
from jaxsens.unstable import COMPOSITE

Sources = frozenset[int]  # the caller numbers them
NONE: Sources = frozenset()
RANDOM = -1  # the source that stands for the uniforms
Blame = Callable[[Op, Sources], Sources]  # further sources to mark a jump with, given those that jump at an operation


class Dependence(NamedTuple):
    """The sources that one variable depends on, grouped by how: smoothly, with kinks, or with jumps."""

    moves: Sources = NONE  # automatic differentiation sees these
    kinks: Sources = NONE  # the first derivative jumps
    reorders: Sources = NONE  # the value jumps, but only because commuting events swap places
    jumps: Sources = NONE
    varies: Sources = NONE  # the derivative depends on RANDOM

    @property
    def any(self) -> Sources:
        return self.moves | self.reorders | self.jumps

    @property
    def breaks(self) -> Sources:
        return self.reorders | self.jumps

    def kinked(self) -> "Dependence":
        return self._replace(kinks=self.kinks | self.moves)

    def discrete(self) -> "Dependence":
        """The dependence of a result that has no derivative, and adds no jump of its own."""
        return self._replace(moves=NONE, kinks=NONE, varies=NONE)

    def cut(self, by_reordering: bool) -> "Dependence":
        """The dependence of a result that jumps wherever this variable moves, as a comparison does."""
        if by_reordering:
            return self.discrete()._replace(reorders=self.reorders | self.moves)
        return self.discrete()._replace(jumps=self.jumps | self.moves)


def union(items: Iterable[Dependence]) -> Dependence:
    distinct = set(items)
    if len(distinct) == 1:
        return distinct.pop()
    return Dependence(*(NONE.union(*source_sets) for source_sets in zip(*distinct, strict=True)))


def propagate(
    program: Program, inputs: Sequence[Dependence], blame: Blame | None = None, nested: bool = False
) -> list[Dependence]:
    """The dependence of the program's outputs, given that of its inputs."""
    known = dependences(program, inputs, blame, nested)
    return [known.get(i, Dependence()) for i in program.outputs]


def settled(
    step: Program,
    before: Sequence[Dependence],
    carried: Sequence[Dependence],
    after: Sequence[Dependence],
    blame: Blame | None = None,
) -> dict[int, Dependence]:
    """Each variable's dependence at the fixed point, where the step's first outputs feed its `carried` inputs."""
    while True:
        known = dependences(step, [*before, *carried, *after], blame)
        following = [
            union([previous, known.get(i, Dependence())]) for previous, i in zip(carried, step.outputs, strict=False)
        ]
        if following == list(carried):
            return known
        carried = following


def dependences(
    program: Program, inputs: Sequence[Dependence], blame: Blame | None = None, nested: bool = False
) -> dict[int, Dependence]:
    known = dict(zip(program.inputs, inputs, strict=True))
    undefined = set(program.inputs if nested else ())  # what may turn NaN or infinite as a source moves
    for op in program.ops:
        operands = [known.get(i, Dependence()) for i in op.inputs]
        whole = union(operands)
        if tests_for_nan(op) and op.inputs[0] not in undefined:
            results = [whole.discrete()]
        else:
            results = _results(op, operands, program, blame) if whole.any else [whole] * len(op.outputs)
        known.update(zip(op.outputs, results, strict=True))
        if undefined.intersection(op.inputs) or (whole.moves and is_partial(op, bool(operands[-1].kinks))):
            undefined.update(op.outputs)
        if op.has_effects:  # a write to a mutable array reaches every later read
            written = [i for i in op.inputs if isinstance(program.avals[i], jax.ref.AbstractRef)]
            known.update(dict.fromkeys(written, whole._replace(jumps=whole.any)))
    return known


def _results(op: Op, operands: list[Dependence], program: Program, blame: Blame | None) -> list[Dependence]:
    whole, kind = union(operands), kind_of(op, program)
    if RANDOM in whole.any and kind is not Kind.CALL:
        whole = whole._replace(varies=whole.varies | _varying(op, operands, program))
    if CACHED in op.scope:
        return [Dependence()] * len(op.outputs)
    if ANSWERED in op.scope:
        return _vouched_for(whole if op.name in ("rem", "sort", "top_k") else whole.discrete(), op.outputs, program)
    match kind:
        case Kind.MIN_OR_MAX:
            return [union(operands[1:]).kinked()._replace(varies=whole.varies)]
        case Kind.PASSES_ON_NAN:
            return [union(operands[1:])]
        case Kind.SMOOTH_WHOLE:  # a second result, as of logsumexp, is a sign
            return _vouched_for(whole, op.outputs[:1], program) + [whole.cut(False)] * (len(op.outputs) - 1)
        case Kind.KINKED_WHOLE:
            return _vouched_for(whole.kinked(), op.outputs, program)
        case Kind.CALL:  # a custom rule may pass on a derivative that the value does not show
            shown = _vouched_for(
                Dependence(whole.moves if "custom" in op.name or op.name == COMPOSITE else NONE), op.outputs, program
            )
            return list(map(union, zip(propagate(body_of(op, program), operands, blame, True), shown, strict=True)))
        case Kind.LOOP:
            return _vouched_for(_through_loop(op, whole, blame), op.outputs, program)
    if op.name == "sort" and not union(operands[: op.equation.params["num_keys"]]).moves:  # as in a shuffle
        return _vouched_for(whole, op.outputs, program)
    cut, continuous = whole.cut(REORDERING in op.scope), whole.kinked() if kind is Kind.KINKED else whole
    # Of a sort, only the key is continuous: what is sorted by it is not.
    candidates = () if kind is Kind.JUMPING else op.outputs[:1] if op.name == "sort" else op.outputs
    moving = [i for i in candidates if is_real(program, i)]
    if blame is not None and len(moving) < len(op.outputs):
        cut = cut._replace(jumps=cut.jumps | blame(op, whole.moves))
    return [continuous if i in moving else cut for i in op.outputs]


def _varying(op: Op, operands: list[Dependence], program: Program) -> Sources:
    """The sources whose derivative is multiplied here by something random."""
    random = [RANDOM in operand.any for operand in operands]
    if not is_product(op):
        return NONE
    if selects(op):  # it passes its real operands on as they are
        is_random = any(flag and not is_real(program, i) for flag, i in zip(random, op.inputs, strict=True))
        return union(operands).moves if is_random else NONE
    own_counts = curves(op) and (op.name != "div" or random[1])
    return NONE.union(
        *(operand.moves for operand, mine in zip(operands, random, strict=True) if own_counts or sum(random) > mine)
    )


def _vouched_for(dependence: Dependence, variables: Sequence[int], program: Program) -> list[Dependence]:
    """The dependence for each variable, where no new jump arises: only real numbers can move."""
    return [dependence if is_real(program, i) else dependence.discrete() for i in variables]


def _through_loop(op: Op, whole: Dependence, blame: Blame | None) -> Dependence:
    """Loops and branches: whatever goes in, or comes out of one turn, may reach any variable of the next."""
    bodies, before = op.bodies(), None
    while whole != before:
        before = whole
        for body in bodies:
            whole = union([whole, *propagate(body, _vouched_for(whole, body.inputs, body), blame, True)])
    return whole

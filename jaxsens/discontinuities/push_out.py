"""Moving a parameter that shifts or scales a draw into that draw's density (the push-out method).

Say a step uses a draw x only through y = T(x; θ), such as m + x or spot × exp(vol × x), where T is invertible and the
range of y does not move with θ. The likelihood ratio may then hold y fixed in place of x. Whatever the step does with
y no longer depends on θ, and the score is that of y's density, p(x) / |T'(x)| at x = T⁻¹(y; θ).
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.checks import is_known
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.observer import Amounts, Observer, Quantity, Read
from jaxsens.engine.path import Drawing, Path, Process
from jaxsens.horizons import Until
from jaxsens.jaxprs.dependence import RANDOM, Dependence, propagate, settled, union
from jaxsens.jaxprs.marks import variation
from jaxsens.jaxprs.operations import is_real
from jaxsens.jaxprs.program import Op, Program, names
from jaxsens.jaxprs.repeats import share_repeats
from jaxsens.mistakes import naming_mistakes
from jaxsens.stats.windows import Window

# The ranges that a shift or a scale may leave as they are: all numbers, or those on one side of zero.
_LINE, _POSITIVE, _ONE_SIDE = "line", "positive", "one side"
_SAME = names("convert_element_type copy")


class _Chain(NamedTuple):
    """The operations that take a draw to the variable that is held in its place."""

    name: str
    ops: list[Op]
    operands: list[int]  # their other inputs

    @property
    def held(self) -> int:
        return self.ops[-1].outputs[0]


def push_out(bound_study: BoundStudy) -> "PushOut":
    return _cached(replace(bound_study, pathwise=False), jnp.result_type(float))


@functools.lru_cache(maxsize=64)
def _cached(bound_study: BoundStudy, precision: object) -> "PushOut":
    with naming_mistakes():
        return PushOut(bound_study)


class PushOut:
    """A trace of one step at given draws, and the variables in it that can be held in place of those draws.

    `measures` says how each measure depends on the parameters once they are, and `densities` how the weights do.
    """

    def __init__(self, bound_study: BoundStudy) -> None:
        self._bound_study, self._ranges, leaves = bound_study, dict[str, str](), bound_study.abstract_leaves()
        starting = Program.trace(lambda leaves: self._process(leaves).start(), leaves)
        path, index = starting.output_shapes(), jax.ShapeDtypeStruct((), jnp.int32)
        draws = jax.eval_shape(self._draws, leaves, path)
        self.program = program = Program.trace(self._step, leaves, path, index, draws)
        share_repeats(program, by_scope=True)
        self._inputs = jax.tree.unflatten(jax.tree.structure((leaves, path, index, draws)), program.inputs)[-1]
        by_parameter = [Dependence(frozenset([leaf])) for leaf in range(len(leaves))]
        start, noise = propagate(starting, by_parameter), [Dependence(jumps=frozenset([RANDOM]))]
        rest = [Dependence(), *noise * len(jax.tree.leaves(draws))]
        self.chains = self._chains(settled(program, by_parameter, start, rest))

        cut, held = program.with_constants({}), [chain.held for chain in self.chains]
        cut.ops, cut.inputs = [op for op in program.ops if set(held).isdisjoint(op.outputs)], [*program.inputs, *held]
        known = settled(cut, by_parameter, start, rest + noise * len(held))
        _, observed, laws, ends = program.out_tree.unflatten(program.outputs)

        def of(variables: PyTree) -> Dependence:
            return union([Dependence(), *(known.get(i, Dependence()) for i in jax.tree.leaves(variables))])

        stop = Dependence(jumps=of(ends).any) if isinstance(bound_study.study.horizon, Until) else Dependence()
        self.measures = {name: union([of(variables), stop]) for name, variables in observed.items()}
        self.densities = of((laws, [chain.operands for chain in self.chains]))

    def _process(self, leaves: Sequence[Array]) -> Process:
        return Process(self._bound_study, leaves, None, _WithoutWindows())  # type: ignore[arg-type]

    def _draws(self, leaves: Sequence[Array], path: Path) -> dict[str, PyTree]:
        drawing = Drawing(self._process(leaves), path)
        for name, stream in self._bound_study.model_spec.streams.items():
            law, half = drawing.law(name), jnp.full(stream.shape, 0.5, jnp.float32)
            drawing.values[name] = law.draw(Unit(half, half))
            if kind := _range_of(law):
                self._ranges[name] = kind
        return drawing.values

    def _step(self, leaves: Sequence[Array], path: Path, index: jax.Array, draws: Mapping[str, PyTree]) -> PyTree:
        drawing = Drawing(process := self._process(leaves), path)
        for name in self._bound_study.model_spec.streams:
            drawing.law(name)
            drawing.values[name] = draws[name]
        move = process.move(drawing, index)
        observed = zip(self._bound_study.measures, move.observations, strict=True)
        laws = [x for x in jax.tree.leaves((drawing.needed, drawing.laws)) if isinstance(x, jax.Array)]
        results = move.path._replace(going=path.going), {name: one[:2] for name, one in observed}, laws, move.frame.ends
        return jax.tree.map(jnp.asarray, results)

    def _chains(self, known: Mapping[int, Dependence]) -> list[_Chain]:
        """Follow each draw while it has one use, and keep the operations up to the last that a parameter enters."""
        program, chains, taken = self.program, list[_Chain](), set[int]()
        for name, kind in self._ranges.items():
            variable, ops, operands, kept = self._inputs[name], list[Op](), list[int](), (0, 0)
            while variable not in program.outputs:
                users = [op for op in program.ops if variable in op.inputs]
                if len(users) != 1 or (op := users[0]).inputs.count(variable) > 1 or taken.intersection(op.outputs):
                    break
                same_shape = program.avals[op.outputs[0]].shape == program.avals[variable].shape
                if not (same_shape and is_real(program, op.outputs[0]) and (kind := _range_after(op, variable, kind))):
                    break
                others = [i for i in op.inputs if i != variable]
                ops, operands, variable = [*ops, op], operands + others, op.outputs[0]
                if any(known.get(i, Dependence()).any - {RANDOM} for i in others):
                    kept = len(ops), len(operands)
            if kept[0]:
                chains.append(_Chain(name, ops[: kept[0]], operands[: kept[1]]))
                taken.update(op.outputs[0] for op in chains[-1].ops)
        places = {op.outputs: place for place, op in enumerate(program.ops)}
        return sorted(chains, key=lambda chain: places[chain.ops[-1].outputs])

    def move_draws(self, drawing: Drawing, index: jax.Array, order: int) -> tuple[jax.Array, jax.Array]:
        """Give the draws the derivatives that keep each y fixed. Return Σ log |dx/dy|, and whether it is finite.

        The draws keep their values. Each turn of Newton's method then doubles the order to which they are right.
        """
        log_jacobian, is_invertible = jnp.zeros(()), jnp.asarray(True)
        for chain in self.chains:

            def held(x: jax.Array, chain: _Chain = chain) -> jax.Array:
                given = drawing.process.leaves, drawing.path, index, drawing.values | {chain.name: x}
                return jnp.asarray(self.program.values_of([chain.held], given)[chain.held], x.dtype)

            x = drawing.values[chain.name]
            for _ in range(math.ceil(math.log2(order + 1))):
                y, slope = jax.jvp(held, (x,), (jnp.ones_like(x),))
                x = x - variation(y) / jnp.where(slope == 0, 1.0, slope)
            slope = jax.jvp(held, (x,), (jnp.ones_like(x),))[1]
            is_regular = jnp.isfinite(stop_gradient(slope)) & (slope != 0)
            log_jacobian -= drawing.if_needed(chain.name, jnp.log(abs(jnp.where(is_regular, slope, 1.0))).sum())
            is_invertible &= drawing.if_needed(chain.name, is_regular.all(), True)
            drawing.values[chain.name] = x
        return log_jacobian, is_invertible


@dataclass(frozen=True)
class _WithoutWindows(Observer):
    """The observer for this trace. A quantile answers for its own window, so its quantity stands for its amounts."""

    def observe(
        self, bound_study: BoundStudy, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        if bound_study.measures[name].quantile is None:
            return super().observe(bound_study, name, quantity, read, windows)
        return Amounts([quantity(read)])


def _range_of(law: Distribution) -> str | None:
    """The range of a law whose density is smooth on all of it, if no shift or scale moves its ends."""
    has_cdf = type(law).survival is not Distribution.survival  # which leaves out the joint laws of several numbers
    if not (law.is_built_in and law.has_density and has_cdf and not law.atoms() and is_known(bounds := law.bounds())):
        return None
    if not np.all(np.asarray(bounds[1]) == np.inf):
        return None
    return _LINE if np.all(np.asarray(bounds[0]) == -np.inf) else _POSITIVE if not np.any(bounds[0]) else None


def _range_after(op: Op, variable: int, before: str) -> str:
    """The range of the operation's result, or "" unless it is invertible and leaves the ends where they are."""
    if op.name in _SAME:
        return before
    if op.name in ("neg", "mul") or (op.name == "div" and (op.inputs[0] == variable or before != _LINE)):
        return _LINE if before == _LINE else _ONE_SIDE
    if op.name in ("add", "sub", "exp"):
        return "" if before != _LINE else _POSITIVE if op.name == "exp" else _LINE
    return {"log": _LINE, "sqrt": _POSITIVE}.get(op.name, "") if before != _LINE else ""

"""Moving a parameter that shifts or scales a draw into that draw's density (the push-out method).

Say a step uses a draw x only through y = T(x; θ), such as m + x or spot × exp(vol × x), where T is invertible and the
range of y does not move with θ. The likelihood ratio may then hold y fixed in place of x. Whatever the step does with
y no longer depends on θ, and the score is that of y's density, p(x) / |T'(x)| at x = T⁻¹(y; θ).
"""

import copy
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import PyTree

from jaxsens.discontinuities.given_draws import Given, StepAtDraws
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.path import Drawing
from jaxsens.horizons import Until
from jaxsens.jaxprs.dependence import NONE, RANDOM, Dependence, propagate, settled, union
from jaxsens.jaxprs.marks import variation
from jaxsens.jaxprs.operations import is_real
from jaxsens.jaxprs.program import Op, names

# The ranges that a shift or a scale may leave as they are: all numbers, or those on one side of zero.
_LINE, _ONE_SIDE = "line", "one side"
_KEEP_THE_RANGE = names("convert_element_type copy neg mul")
_FROM_THE_LINE = {"add": _LINE, "sub": _LINE, "exp": _ONE_SIDE}
_FROM_ONE_SIDE = {"div": _ONE_SIDE, "sqrt": _ONE_SIDE, "log": _LINE}


class _Chain(NamedTuple):
    """The operations that take a draw to the variable that is held in its place."""

    name: str
    ops: list[Op]
    operands: list[int]  # their other inputs

    @property
    def held(self) -> int:
        return self.ops[-1].outputs[0]


def push_out(bound_study: BoundStudy) -> "PushOut":
    return _cached(bound_study.in_form(False), jnp.result_type(float))


@functools.lru_cache(maxsize=64)
def _cached(bound_study: BoundStudy, precision: object) -> "PushOut":
    return PushOut(bound_study)


class PushOut:
    """The variables of a step that can be held in place of its draws.

    `measures` says how each measure depends on the parameters once they are, and `densities` how the weights do.
    """

    def __init__(self, bound_study: BoundStudy) -> None:
        self._step = step = StepAtDraws(bound_study)
        by_parameter = [Dependence(frozenset([leaf])) for leaf in range(len(step.inputs.leaves))]
        start, noise = propagate(step.starting, by_parameter), [Dependence(jumps=frozenset([RANDOM]))]
        rest = [Dependence(), *noise * len(jax.tree.leaves(step.inputs.draws))]
        self.chains = self._chains(settled(step.program, by_parameter, start, rest))

        cut, held = copy.copy(step.program), [chain.held for chain in self.chains]  # in which each y is an input
        cut.ops, cut.inputs = [op for op in cut.ops if set(held).isdisjoint(op.outputs)], [*cut.inputs, *held]
        known = settled(cut, by_parameter, start, rest + noise * len(held))

        def of(variables: PyTree) -> Dependence:
            return union([Dependence(), *(known.get(i, Dependence()) for i in jax.tree.leaves(variables))])

        stop = Dependence(jumps=of(step.results.ends).any if isinstance(bound_study.study.horizon, Until) else NONE)
        self.measures = {name: union([of(variables), stop]) for name, variables in step.results.observed.items()}
        self.densities = of((step.results.laws, [chain.operands for chain in self.chains]))

    def _chains(self, known: Mapping[int, Dependence]) -> list[_Chain]:
        """Follow each draw while it has one use, and keep the operations up to the last that a parameter enters."""
        program, chains, taken = self._step.program, list[_Chain](), set[int]()
        for name, ends in self._step.ranges.items():
            kind = _LINE if ends == (-math.inf, math.inf) else _ONE_SIDE if ends == (0, math.inf) else ""
            variable, ops, operands, kept = self._step.inputs.draws[name], list[Op](), list[int](), (0, 0)
            while kind and variable not in program.outputs:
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
                given = Given(drawing.process.leaves, drawing.path, index, drawing.values | {chain.name: x})
                return jnp.asarray(self._step.program.values_of([chain.held], given)[chain.held], x.dtype)

            x = drawing.values[chain.name]
            for _ in range(math.ceil(math.log2(order + 1))):
                y, slope = jax.jvp(held, (x,), (jnp.ones_like(x),))
                x = x - variation(y) / jnp.where(slope == 0, 1.0, slope)
            slope = jax.jvp(held, (x,), (jnp.ones_like(x),))[1]
            is_regular = jnp.isfinite(stop_gradient(slope)) & (slope != 0)
            log_jacobian -= drawing.if_needed(chain.name, jnp.log(abs(jnp.where(is_regular, slope, 1.0))).sum())
            is_invertible &= drawing.if_needed(chain.name, is_regular.all(), True)
            drawing.values[chain.name] = x
        for name in drawing.laws:  # a later draw's law may read one that has moved
            drawing.law(name)
        return log_jacobian, is_invertible


def _range_after(op: Op, variable: int, before: str) -> str:
    """The range of the operation's result, or "" unless it is invertible and leaves the ends where they are."""
    if op.name in _KEEP_THE_RANGE or (op.name == "div" and op.inputs[0] == variable):
        return before
    return (_FROM_THE_LINE if before == _LINE else _FROM_ONE_SIDE).get(op.name, "")

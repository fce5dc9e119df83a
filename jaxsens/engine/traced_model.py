"""A large model, traced once and rerolled.

Planning and compiling build a model and step it some twenty times. With thousands of transitions, each of those would
run thousands of the user's functions, and leave as many operations for every later pass to visit.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.distributions.base import Unit
from jaxsens.distributions.decisions import When
from jaxsens.engine import randomness
from jaxsens.engine.model_spec import resolve, take_step
from jaxsens.jaxprs.digest import Digest
from jaxsens.jaxprs.program import Op, Program
from jaxsens.jaxprs.rerolling import reroll
from jaxsens.jaxprs.staleness import trace_again, trace_current
from jaxsens.mistakes import require_no_leak
from jaxsens.models.contract import Draws, Law, Laws, Model, Step
from jaxsens.unstable import Tracer


@dataclass(frozen=True)
class _Part:
    """A function of the parameters, the state and some draws. Its result has plain values as well as traced ones."""

    program: Program
    plain: PyTree

    def __call__(self, *arguments: PyTree) -> Any:
        avals = (self.program.avals[i] for i in self.program.inputs)
        operands = [jnp.asarray(x, aval.dtype) for x, aval in zip(jax.tree.leaves(arguments), avals, strict=True)]
        return eqx.combine(self.program.run(operands, Op.apply_in_scope), self.plain)


def _is_traced(leaf: object) -> bool:
    return isinstance(leaf, Tracer)


class ModelPrograms:
    """The programs of a prepared model's `init`, `draws` and `step`, whose state keeps its types from step to step."""

    def __init__(self, build: Callable[[Sequence[Array]], Model], shapes: Sequence[jax.ShapeDtypeStruct]) -> None:
        """`build` gives the model from the leaves of the parameters, which have these `shapes`."""

        def whole(leaves: Sequence[Array]) -> PyTree:
            with jax.named_scope(randomness.BUILDING):
                model = build(leaves)
            self.may_run_past_its_end = getattr(model, "may_run_past_its_end", False)
            results, inputs = _one_step(model)
            traced, self._plain = eqx.partition(results, _is_traced)
            return traced, inputs

        program = _rerolled(trace_current(whole, shapes))
        (digest := Digest()).add_program(program)
        digest.add(jax.tree.structure(self._plain))
        randomness.require_repeatable(str(digest), [program], lambda: [_rerolled(trace_again(program, whole, shapes))])
        self._program, self._steps = program, dict[frozenset[str] | None, _Part]()
        (start, self._laws, self._step), (self._state, self._values) = program.out_tree.unflatten(program.outputs)
        self.start = _Part(program.part(program.inputs, start), self._plain[0])
        self.laws = {
            name: self._part(list(self._laws)[:place], law, self._plain[1][name])
            for place, (name, law) in enumerate(self._laws.items())
        }

    def _part(self, draws: list[str], results: PyTree, plain: PyTree) -> _Part:
        given = jax.tree.leaves((self._state, [self._values[name] for name in draws]))
        return _Part(self._program.part([*self._program.inputs, *given], results), plain)

    def step(self, outputs: frozenset[str] | None) -> _Part:
        """With these outputs alone, or with all if that helps to name a mistake."""
        kept = outputs if outputs and outputs <= self._step.outputs.keys() else None

        def shown(step: Step) -> Step:
            return step._replace(outputs=OrderedDict(x for x in step.outputs.items() if kept is None or x[0] in kept))

        if kept not in self._steps:
            self._steps[kept] = self._part(list(self._laws), shown(self._step), shown(self._plain[2]))
        return self._steps[kept]


def _rerolled(program: Program) -> Program:
    require_no_leak(program)
    reroll(program)
    return program


def _one_step(model: Model) -> tuple[PyTree, PyTree]:
    """The first state, each draw's law and the step; and the state and the draws that those were worked out from."""
    start = jax.tree.map(jnp.asarray, model.init())
    state, laws, values = jax.lax.optimization_barrier(start), OrderedDict[str, Law](), dict[str, PyTree]()
    for name, entry in model.draws(state).items():
        needed, law, _ = resolve(entry, name, values)
        laws[name], half = law if needed is None else When(needed, law), jnp.full(law.noise_shape, 0.5, jnp.float32)
        values[name] = jax.lax.optimization_barrier(law.draw(Unit(half, half)))  # so that it has variables of its own
    step = take_step(model, state, values)
    checks = [check._replace(values=OrderedDict(check.values)) for check in step.checks]  # JAX sorts a plain dict
    return (start, laws, step._replace(outputs=OrderedDict(step.outputs), checks=checks)), (state, values)


@dataclass(frozen=True)
class TracedModel:
    """The model at some parameters, run by its programs."""

    programs: ModelPrograms
    leaves: Sequence[Array]
    outputs: frozenset[str] | None

    @property
    def may_run_past_its_end(self) -> bool:
        return self.programs.may_run_past_its_end

    def init(self) -> PyTree:
        return self.programs.start(self.leaves)

    def draws(self, state: PyTree) -> Laws:
        def law(name: str, earlier: Draws) -> Law:
            names = list(self.programs.laws)
            return self.programs.laws[name](self.leaves, state, [earlier[x] for x in names[: names.index(name)]])  # type: ignore[no-any-return]

        return {name: functools.partial(law, name) for name in self.programs.laws}

    def step(self, state: PyTree, draws: Mapping[str, PyTree]) -> Step:
        return self.programs.step(self.outputs)(self.leaves, state, [draws[name] for name in self.programs.laws])  # type: ignore[no-any-return]

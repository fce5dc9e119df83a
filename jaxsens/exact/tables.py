"""A chain's rates, jumps and measures in a batch of states, with their derivatives."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Real
from jaxsens.distributions.clocks import NOTHING
from jaxsens.errors import InputError, MethodError
from jaxsens.exact.outcomes import NO_ARRAYS, Outcomes, outcomes, valid_laws
from jaxsens.exact.terms import Terms
from jaxsens.exact.timeline import bounding
from jaxsens.horizons import Until
from jaxsens.jaxprs.dependence import Dependence, propagate, union
from jaxsens.jaxprs.intervals import enclose
from jaxsens.jaxprs.program import Program
from jaxsens.measures.measure import Measure
from jaxsens.models.contract import Draws
from jaxsens.models.ctmc import CTMC
from jaxsens.models.ctmc.reading import State, in_state
from jaxsens.models.outputs import TIME, Outputs
from jaxsens.study import Study

FIRST_COUNTS = 48
Phase = tuple[float, float]  # the first and last times of a stretch in which the time sets off no event


class Table(NamedTuple):
    """The rates, outcomes and amounts of a batch of states. Each shape below omits a first axis, over states."""

    rates: np.ndarray  # (terms, transitions); zero for those that read the time
    chances: np.ndarray  # (terms, outcomes)
    amounts: np.ndarray  # (terms, the amounts of every measure)
    stops: np.ndarray  # whether the horizon's condition holds
    may_fire: np.ndarray  # (transitions,): whether it has a time-dependent rate that may be nonzero
    valid: np.ndarray  # (transitions,): whether the distributions of its changes have parameters in range
    counts_needed: np.ndarray  # (transitions,)
    transitions: np.ndarray  # (outcomes,)
    unlisted: np.ndarray  # (outcomes,)
    reached: np.ndarray  # (outcomes, variables): after the events too
    settles: np.ndarray  # (outcomes,): whether those events come to an end


class _WithoutTime(Outputs):
    def __getitem__(self, name: str) -> jax.Array:
        if name == TIME and name not in self:
            raise InputError("exact.chain lets no measure or stopping condition read 'time', but for Final('time').")
        return jnp.asarray(super().__getitem__(name))


class Tables:
    """The compiled functions that tabulate a chain in given states. A state is a vector, in the order of `names`."""

    def __init__(self, study: Study, model: CTMC, measures: Mapping[str, Measure], terms: Terms) -> None:
        self.study, self.model, self.measures, self.terms = study, model, measures, terms
        self.names, self.timed = list(model.initial), model.traits.timed_rates
        self.start = np.round(np.asarray(_initial(model)), 9)
        self._refuse_shapes()
        shapes = jax.eval_shape(functools.partial(self._amounts, terms.params()), self.start)
        self.owners = [
            name for name, amount_shapes in zip(measures, shapes, strict=True) for _ in amount_shapes
        ]  # by amount
        self.kinked, self.kinked_in_time = self._refuse_jumps()
        self.tabulate = jax.jit(jax.vmap(self._table, (None, 0, None, None)), static_argnums=3)
        self.after_events = jax.jit(jax.vmap(functools.partial(self._after, model, NOTHING, {}), (0, None, None)))
        self.rates_at = jax.jit(jax.vmap(self._terms_of_timed_rates, (None, 0, None), 1))

    def named(self, state: Array) -> State:
        return {name: state[i] for i, name in enumerate(self.names)}

    def describe(self, state: np.ndarray) -> str:
        return "in the state " + ", ".join(f"{name} = {value:g}" for name, value in self.named(state).items())

    def timed_rates(self, model: CTMC, state: Array, time: Real) -> jax.Array:
        return jnp.array([model.rate(name, self.named(state), time) for name in self.timed], float)

    def _terms_of_timed_rates(self, point: Array, state: Array, time: Real) -> jax.Array:
        return self.terms.of(lambda params: self.timed_rates(self.study.model(params), state, time), point)

    def _amounts(self, params: PyTree, state: Array) -> list[list[jax.Array]]:
        outputs = _WithoutTime(self.named(state))
        return [list(measure.observe(measure.quantity(outputs, params), None)) for measure in self.measures.values()]

    def _outcomes(self, model: CTMC, state: Array, counts: int) -> Outcomes:
        return outcomes(model, self.model.traits.random, self.named(state), counts)

    def _numbers(self, params: PyTree, state: Array, counts: int) -> jax.Array:
        """One vector of a state's transition rates, outcome probabilities and measures' amounts."""
        model, named = self.study.model(params), self.named(state)
        rates = [0.0 if name in self.timed else model.rate(name, named, 0.0) for name in model.transitions]
        amounts = jnp.array(jax.tree.leaves(self._amounts(params, state)), float)
        return jnp.concatenate([jnp.array(rates, float), self._outcomes(model, state, counts).chances, amounts])

    def _stops(self, params: PyTree, state: Array) -> jax.Array:
        horizon = self.study.horizon
        stops = horizon.condition(_WithoutTime(self.named(state)), params) if isinstance(horizon, Until) else False
        return jnp.asarray(stops, bool).reshape(())

    def _after(
        self, model: CTMC, winner: Array | int, sizes: Draws, state: Array, start: Real, time: Real
    ) -> tuple[jax.Array, jax.Array]:
        if not sizes:  # no transition fires, so any size will do
            sizes = dict.fromkeys(self._outcomes(model, state, FIRST_COUNTS).sizes, jnp.zeros(()))
        following, checks = model.after(self.named(state), jnp.asarray(winner), sizes, start, time)
        settles = jnp.array([check.holds for check in checks], bool).all()
        return jnp.array([following[name] for name in self.names], float), settles

    def _reached(self, model: CTMC, found: Outcomes, state: Array, time: Real) -> tuple[jax.Array, jax.Array]:
        after = functools.partial(self._after, model, state=state, start=time, time=time)
        return jax.vmap(after)(found.transitions.astype(np.int32), found.sizes)

    def _may_fire(self, point: Array, state: Array, phase: Phase) -> jax.Array:
        """For each transition, whether it has a time-dependent rate that may be nonzero during the phase.

        Nearby parameters are tried too, since a rate of zero may have a derivative that is not zero.
        """
        may_fire = dict.fromkeys(self.model.transitions, jnp.asarray(False))
        for params in (point, point + 1e-6 * self.terms.any_direction) if self.timed else ():
            model = self.study.model(self.terms.params(params))
            for name in self.timed:
                with bounding(f"the rate of transition {name!r}"):
                    ((low, high),) = enclose(functools.partial(model.rate, name, self.named(state)), *phase)
                may_fire[name] |= (low != 0) | (high != 0)
        return jnp.array(list(may_fire.values()))

    def _table(self, point: Array, state: Array, phase: Phase, counts: int) -> tuple[Array, ...]:
        """The fields of a `Table`."""
        model, state_outcomes = self.model, self._outcomes(self.model, state, counts)
        numbers = self.terms.of(lambda params: self._numbers(params, state, counts), point)
        return (
            *jnp.split(numbers, np.cumsum([len(model.transitions), len(state_outcomes.chances)]), axis=1),
            self._stops(self.terms.params(), state),
            self._may_fire(point, state, phase),
            valid_laws(model, model.traits.random, self.named(state)),
            state_outcomes.counts_needed,
            state_outcomes.transitions,
            state_outcomes.unlisted,
            *self._reached(model, state_outcomes, state, phase[0]),
        )

    def _refuse_shapes(self) -> None:
        def changes(state: jax.Array) -> list[object]:
            given = [
                change
                for name, transition in self.model.transitions.items()
                for variable, change in transition.change.items()
                if (name, variable) not in self.model.traits.random
            ]
            return [in_state(change, self.named(state), 0.0) for change in given]

        if any(leaf.shape for leaf in jax.tree.leaves(jax.eval_shape(changes, self.start))):
            raise InputError(NO_ARRAYS)

    def _refuse_jumps(self) -> tuple[list[int], list[int]]:
        """Refuse any parameter that changes the states or enters through a discontinuity.

        Return the positions in `wrt` of those that enter through a kink (min, max or abs), as two lists: for what does
        not depend on time, and for the rates that do.
        """
        terms = self.terms

        def parts(leaves: list[Array], state: jax.Array, time: jax.Array) -> tuple[jax.Array, ...]:
            model = self.study.model(params := terms.layout.rebuild(leaves))
            reached = self._reached(model, self._outcomes(model, state, FIRST_COUNTS), state, time)[0]
            numbers, timed = self._numbers(params, state, FIRST_COUNTS), self.timed_rates(model, state, time)
            return numbers, timed, self._stops(params, state), _initial(model), reached

        if not terms.wrt:
            return [], []
        sources = [Dependence(moves=frozenset([leaf])) for leaf in range(len(terms.leaves))]
        program = Program.trace(parts, terms.leaves, self.start, np.float64(0))
        numbers, timed, *structure = propagate(program, [*sources, Dependence(), Dependence()])
        terms.refuse(
            union(structure).any | numbers.breaks | timed.breaks,
            "it moves the chain's states or events, or enters through a comparison or rounding",
        )
        if terms.order == 2:  # the corner itself moves in time, which adds a term
            terms.refuse(timed.kinks, "at order 2 it may not enter a rate that reads the time by a min, max or abs")
        return terms.positions(numbers.kinks), terms.positions(timed.kinks)


def _initial(model: CTMC) -> jax.Array:
    if any(np.ndim(value) for value in model.initial.values()):
        raise InputError(NO_ARRAYS)
    return jnp.array(list(model.initial.values()), float)


def refuse_corner(tabulate: Callable[[np.ndarray], np.ndarray], terms: Terms, position: int) -> None:
    """Refuse a parameter that sits at the corner of a min, max or abs, where the one-sided derivatives differ."""
    nudge = np.eye(len(terms.point))[position] * 1e-10 * terms.scales
    below, above = tabulate(terms.point - nudge), tabulate(terms.point + nudge)
    if np.any(abs(above - below) > 1e-5 * abs(above) + 1e-8):
        raise MethodError(
            f"a rate or measure has a corner at this value of {terms.names[position]!r}, and so no derivative. "
            "Move the parameter a little, or leave it out with wrt."
        )

"""A chain's transitions and events, and its step by a race among the transitions."""

import dataclasses
import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Real
from jaxsens.checks import Check, OneOf, is_known, require
from jaxsens.distributions.base import Distribution, real
from jaxsens.distributions.clocks import Race, Rates, TreeRace, total
from jaxsens.distributions.decisions import When
from jaxsens.distributions.picking import FEW, select
from jaxsens.errors import InputError, unknown_name
from jaxsens.horizons import SteadyState, Steps, Time
from jaxsens.jaxprs.marks import as_count
from jaxsens.models.contract import Draws, Laws, Model, Setting, Step
from jaxsens.models.ctmc.amounts import Amounts, shown, updated
from jaxsens.models.ctmc.dependency_graph import DependencyGraph, KeptRates
from jaxsens.models.ctmc.events import Events, Given, require_events
from jaxsens.models.ctmc.in_time import InTime
from jaxsens.models.ctmc.own_clocks import MAX_CLOCKS, OwnClocks
from jaxsens.models.ctmc.reading import Amount, State, TracedRates, habits, held, in_state, one_number, with_use_of_time

MAX_TRANSITIONS = 10_000
_MOST_WRITTEN_OUT = 64  # transitions; with more, tables compile sooner and run no slower
_Kept = TypeVar("_Kept")


class Transition(NamedTuple):
    """One kind of jump of a `CTMC`. A function of the state is given a dict, in which it may also read "time".

    Args:
        rate: A number, zero or more, or a function that gives one from the state.
        change: What the jump adds to each state variable that it names, such as `{"n": -1}`. Each is a number, a
            distribution, or a function that gives either from the state before the jump.

    Examples:
        Molecules are made in bursts of five on average, twice in a unit of time, and each decays at rate 1:

        >>> import jaxsens as js
        >>> burst = js.Transition(2.0, {"n": js.Poisson(5.0)})
        >>> decay = js.Transition(lambda x: 1.0 * x["n"], {"n": -1})
        >>> cell = lambda p: js.CTMC({"n": 10}, {"burst": burst, "decay": decay})
        >>> round(js.estimate(js.Study(cell, js.Time(5.0), {"n": js.Mean("n")}), {})["n"].value.estimate)
        10
    """

    rate: Amount
    change: Mapping[str, Real | Distribution | Callable[[State], Real | Distribution]]


class Traits(NamedTuple):
    """What a chain does beyond fixed jumps at rates of the state."""

    timed_rates: tuple[str, ...]
    random: tuple[tuple[str, str], ...]  # the transition and the variable of each change that is drawn
    events: Events
    timed: bool  # whether anything reads the time
    plain: bool  # whether it does nothing of the kind


class CTMC(Model):
    """A continuous-time Markov chain. Its outputs are the state's names, held over time.

    It takes any horizon but `Steps`. `exact.chain` solves a small one without simulating.

    Args:
        initial: The state at the start, a dict of names and numbers.
        transitions: A dict of 1 to 10,000 names, each with its `Transition`.
        events: A dict of up to 50 names, each with `{"when": condition, "set": {variable: value}}`. One fires whenever
            its condition, a function of the state, turns true. A value is a number or a function of the state.

    Examples:
        >>> import jaxsens as js
        >>> def machine(p):
        ...     fail = js.Transition(lambda x: p["fail"] * x["up"], {"up": -1})
        ...     repair = js.Transition(lambda x: p["repair"] * (1 - x["up"]), {"up": 1})
        ...     return js.CTMC({"up": 1}, {"fail": fail, "repair": repair})
        >>> study = js.Study(machine, js.SteadyState(), {"up": js.Mean("up")})
        >>> round(js.estimate(study, {"fail": 1.0, "repair": 4.0})["up"].value.estimate, 1)
        0.8
    """

    initial: State
    transitions: Mapping[str, Transition]
    events: Given = eqx.field(default_factory=dict)
    _steady: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)
    _in_tables: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)
    _ends_in_time: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)
    _kept: dict[str, PyTree] = eqx.field(init=False, default_factory=dict, repr=False)

    # Equinox would make each bound method a module, and visit every transition to do so.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        if not (isinstance(self.initial, Mapping) and self.initial):
            raise InputError("a chain's initial state must be a dict of names and numbers.")
        if not isinstance(self.transitions, Mapping) or not 1 <= len(self.transitions) <= MAX_TRANSITIONS:
            raise InputError(f"a chain needs a dict of 1 to {MAX_TRANSITIONS:,} named transitions.")
        for name, transition in self.transitions.items():
            if not (isinstance(transition, Transition) and isinstance(transition.change, Mapping)):
                raise InputError(f"transition {name!r} must be a Transition(rate, change), with a dict for change.")
            for key in transition.change:
                if key not in self.initial:
                    raise InputError(f"transition {name!r}: {unknown_name('state variable', key, self.initial)}")
        require_events(self.events, self.initial)

    @property
    def is_large(self) -> bool:
        """Whether the engine is to hold its rates in tables. A user's subclass may need the state to be a dict."""
        return len(self.transitions) > _MOST_WRITTEN_OUT and type(self).__module__.startswith("jaxsens.")

    @property
    def may_run_past_its_end(self) -> bool:
        """No transition fires after a horizon of time."""
        return self._ends_in_time

    @property
    def traits(self) -> Traits:
        return self._once("traits", self._traits)

    @property
    def _traced_rates(self) -> TracedRates:
        rates = {name: transition.rate for name, transition in self.transitions.items()}
        return self._once("traced rates", lambda: TracedRates.of(rates, self.initial))

    def _once(self, key: str, work_out: Callable[[], _Kept]) -> _Kept:
        if key not in self._kept:
            self._kept[key] = work_out()
        return self._kept[key]  # type: ignore[no-any-return]

    def _traits(self) -> Traits:
        start = {name: real(value) for name, value in self.initial.items()}
        timed_rates = self._traced_rates.timed if self._in_tables else self._checked_at(start)
        changes = {
            (name, variable): habits(change, start)
            for name, transition in self.transitions.items()
            for variable, change in transition.change.items()
            if callable(change) or isinstance(change, Distribution)
        }
        events = Events.of(self.events, start)
        timed = bool(timed_rates) or events.timed or any(usage.timed for usage in changes.values())
        random = tuple(key for key, usage in changes.items() if usage.random)
        return Traits(timed_rates, random, events, timed, not (timed or changes or self.events))

    def _checked_at(self, start: State) -> tuple[str, ...]:
        """Check the rates at the start, and return the transitions whose rates read the time."""
        rates = {name: with_use_of_time(rate, start, real(0)) for name, (rate, _) in self.transitions.items()}
        at_start = tuple(one_number(name, rate) for name, (rate, _) in rates.items())
        if is_known(start):
            require([self.rate_check(start, at_start)])
        return tuple(name for name, (_, timed) in rates.items() if timed)

    def prepare(self, setting: Setting) -> Model:
        horizon = setting.horizon
        prepared = dataclasses.replace(
            self,
            _steady=isinstance(horizon, SteadyState),
            _in_tables=setting.in_tables,
            _ends_in_time=isinstance(horizon, Time),
        )
        traits = prepared.traits
        if isinstance(horizon, Steps):
            raise InputError("a chain runs in continuous time: give it a time, a stopping condition or a steady state.")
        if traits.timed and isinstance(horizon, SteadyState):
            raise InputError("a chain that reads the time has no steady state; give it a time horizon.")
        # Commuting events may swap places unseen only in an integral up to a fixed time.
        if len(self.transitions) <= MAX_CLOCKS and setting.pathwise and traits.plain and isinstance(horizon, Time):
            return OwnClocks(prepared)
        return InTime(prepared, horizon.remaining(0.0) or math.inf) if traits.timed else prepared  # type: ignore[arg-type]

    def init(self) -> State:
        state = {name: self._amount(name, value) for name, value in self.initial.items()}
        if not self._in_tables:
            return {name: jnp.asarray(value, float) for name, value in state.items()}
        amounts = Amounts.of(state, self._plain_counts())
        if self._graph is None:
            return amounts
        return dataclasses.replace(amounts, rates=KeptRates.of(self._traced_rates.function(amounts.as_dict)))

    @property
    def _set_by_events(self) -> set[str]:
        return {name for event in self.events.values() for name in event["set"]}

    def _plain_counts(self) -> set[str]:
        """The variables that a rate reads, that start at a fixed number, and that only fixed numbers are added to."""
        changes = [pair for _, change in self.transitions.values() for pair in change.items()]
        others = {name for name, x in (*self.initial.items(), *changes) if not _is_fixed(x) or np.ndim(x)}
        return self._read_by_rates - others - self._set_by_events

    @property
    def _read_by_rates(self) -> set[str]:
        return self._once("read", lambda: set[str]().union(*self._traced_rates.reads))

    @property
    def _graph(self) -> DependencyGraph | None:
        """Which rates each transition changes, or None where every event works out all of them.

        It serves only a horizon of time. Kept rates would be stale in a regeneration state from other parameters, and
        holding them still on a path that has stopped would take a pass over them all.
        """
        if not (self._in_tables and self._ends_in_time) or self.traits.timed:
            return None
        changes = (change for _, change in self.transitions.values())
        return self._once(
            "graph", lambda: DependencyGraph.if_sparse(self._traced_rates.reads, changes, self._set_by_events)
        )

    def draws(self, state: State) -> Laws:
        if self.traits.timed:
            raise InputError("a chain that reads the time must be prepared for its horizon: call its prepare(setting).")
        return {"event": self._race(state), **self.sizes(state, lambda earlier: (earlier["event"][1], 0.0))}

    def step(self, state: State, draws: Draws) -> Step:
        (wait, winner), outputs = draws["event"], held(state)  # read before the jump, which can then be made in place
        (following, checks), race = self.after(state, winner, draws), self._race(state)
        rate_check = self.rate_check(state, race.rates)
        if isinstance(race, TreeRace) and isinstance(following, Amounts):
            rate_check = rate_check._replace(holds=race.tree.total < np.inf)  # so that no other rate is worked out
            following = dataclasses.replace(following, rates=KeptRates(race.tree, winner))
        checks.append(rate_check)
        if self._steady:
            checks.append(
                Check(wait < jnp.inf, "the chain is absorbed, so it has no steady state to average", shown(state))
            )
        return Step(following, outputs, wait, checks=checks)

    # Its rates.

    def rate(self, name: str, state: State, time: Real) -> Array:
        return one_number(name, in_state(self.transitions[name].rate, state, time))

    def rates(self, state: State, time: Real = 0.0) -> tuple[Array, ...]:
        return tuple(self.rate(name, state, time) for name in self.transitions)

    def _race(self, state: State) -> Race:
        """The race in this state, cached: `draws` and `step` both need it, and tracing hundreds of rates is slow."""
        leaves, names = jax.tree.leaves(state), tuple(self.transitions)
        if "state" in self._kept and all(map(operator.is_, self._kept["state"], leaves)):
            return self._kept["race"]  # type: ignore[no-any-return]
        if not isinstance(state, Amounts):
            rates = self.rates(state)
            race = Race(rates if len(rates) <= FEW else jnp.stack(rates), names=names)
        else:
            together = self._traced_rates.function(state.as_dict)
            tree = None if self._graph is None or state.rates is None else self._graph.updated(state.rates, together)
            race = Race(together, names=names) if tree is None else TreeRace(together, names=names, tree=tree)
        self._kept.update(state=leaves, race=race)
        return race

    def rate_check(self, state: State, rates: Rates) -> Check:
        xp, which = np if is_known(rates) else jnp, OneOf.among(self.transitions)
        holds, rates = total(rates) < np.inf, xp.asarray(rates)
        worst = xp.where((rates >= 0) & (rates < np.inf), 0, 1).argmax()
        values = {which: worst, "its rate": rates[worst], **shown(state)}
        return Check(holds & ~(rates < 0).any(), f"transition {which} has a negative or undefined rate", values)

    # Its jumps.

    def sizes(self, state: State, firing: Callable[[Draws], tuple[jax.Array, Real]]) -> Laws:
        """The draws of the random changes. `firing` gives the transition that fires, and when, from earlier draws."""

        def law(name: str, variable: str, earlier: Draws) -> When:
            winner, time = firing(earlier)
            change = in_state(self.transitions[name].change[variable], state, time)
            return When(winner == list(self.transitions).index(name), change)

        return {size_of(*key): functools.partial(law, *key) for key in self.traits.random}

    def after(
        self,
        state: State,
        winner: jax.Array,
        draws: Draws,
        start: Real = 0.0,
        time: Real = 0.0,
        known: Mapping[str, jax.Array] | None = None,
    ) -> tuple[State, list[Check]]:
        """The state at the end of a step from `start` to `time`: after its transition, if any, and then the events.

        `known` holds any of their conditions at the start that the caller has kept.
        """
        events, known = self.traits.events, known or {}
        before = [known[name] if name in known else events.holds(name, state, start) for name in events.given]
        return events.fire(before, self.jump(state, winner, draws, time), time, self._amount)

    def jump(self, state: State, winner: jax.Array, draws: Draws | None = None, time: Real = 0.0) -> State:
        def change(name: str, variable: str) -> Real:
            if draws and size_of(name, variable) in draws:
                return jnp.asarray(draws[size_of(name, variable)], float)
            return self._amount(variable, in_state(self.transitions[name].change[variable], state, time))

        def by_winner(variable: str, changes: Mapping[int, str]) -> Real:
            """The change in a variable from the transition that fires. Only those that name it are tested."""
            amounts = {index: change(name, variable) for index, name in changes.items()}
            if len(amounts) > FEW:
                return select(winner, [amounts.get(i, 0.0) for i in range(len(self.transitions))])
            increment: Real = 0.0
            for index, amount in amounts.items():
                increment = jnp.where(winner == index, amount, increment)
            return increment

        in_table, others = [dict[str, float]() for _ in self.transitions], defaultdict[str, dict[int, str]](dict)
        for index, (name, transition) in enumerate(self.transitions.items()):
            for variable, amount in transition.change.items():
                if isinstance(state, Amounts) and variable not in state.apart:
                    in_table[index][variable] = float(real(amount))
                else:
                    others[variable][index] = name
        moved = state.after(in_table, winner) if isinstance(state, Amounts) and any(in_table) else state
        return updated(moved, {name: moved[name] + by_winner(name, others[name]) for name in state if name in others})

    def _amount(self, name: str, value: Real) -> Real:
        """A value to put into a variable, marked as having no derivative if that variable is a count."""
        return value if is_known(value) or not self._is_count(name) else as_count(value)

    def _is_count(self, name: str) -> bool:
        """Whether a variable falls in whole steps and a rate reads it, so that a fraction could not be used up."""
        changes = (pair for _, change in self.transitions.values() for pair in change.items())
        falls = self._once("falls", lambda: {key for key, x in changes if _is_a_whole_fall(x)})
        return name in falls and name in self._read_by_rates


def _is_fixed(change: object) -> TypeGuard[float]:
    return not (callable(change) or isinstance(change, Distribution)) and is_known(change)


def _is_a_whole_fall(change: object) -> bool:
    return _is_fixed(change) and bool(np.any((real(change) < 0) & (real(change) % 1 == 0)))


def size_of(transition: str, variable: str) -> str:
    """The name of a random change's draw."""
    return f"{transition}'s change of {variable}"

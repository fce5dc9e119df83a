"""`Network`: an SBML model as plain data. Calling it with parameters builds the Markov chain."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxsens.arrays import Array, Flag, Real
from jaxsens.data.sbml.maths import Term, evaluate, holds, library, where
from jaxsens.data.sbml.outputs import ChainWithRules, Extras
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import as_count, from_field
from jaxsens.models.ctmc import CTMC, Transition
from jaxsens.models.outputs import TIME
from jaxsens.study import ReadModel

Values = Mapping[str, Real]
SCALE_OPTION = "give the molecules in one of the file's units as scale (--scale on the command line)"
_ROUNDING = 1e-12  # relative; as in a concentration of 0.1 in a size of 30


class Reaction(NamedTuple):
    rate: Term
    change: Mapping[str, int]


class Event(NamedTuple):
    when: Term
    values: Mapping[str, Term]
    may_start: bool  # whether it fires if its condition holds at time 0


@dataclass(frozen=True, eq=False, repr=False)
class Network(ReadModel):
    species: tuple[str, ...]
    constants: tuple[str, ...]
    others: frozenset[str]  # the file's names that are not parameters
    initial: Mapping[str, Term]
    counts: frozenset[str]  # the species that reactions change
    scratch: frozenset[str]  # the variables in which events put values aside
    reactions: Mapping[str, Reaction]
    events: Mapping[str, Event]
    rules: Mapping[str, Term]  # the amount of each species that an assignment rule sets, or that a scale converts
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<SBML model of {len(self.species)} species and {len(self.reactions)} reactions>"

    def __call__(self, params: Values) -> CTMC:
        for name in self.constants:
            if name not in params or np.ndim(params[name]):
                raise InputError(f"the parameter {name!r} needs one number as its value.")
        params = {name: params[name] for name in self.constants}

        def bound(function: Callable[[Term, Values], Real], term: Term, place: str) -> Callable[[Values], Real]:
            return functools.partial(_in_state, function, term, place, params)

        def setting(event: str, variable: str, term: Term) -> Real | Callable[[Values], Real]:
            amount = functools.partial(self._set, event, variable)
            return amount(term, params) if term.names <= params.keys() else bound(amount, term, f"event {event!r}")

        transitions = {
            name: Transition(bound(evaluate, reaction.rate, f"reaction {name!r}"), reaction.change)
            for name, reaction in self.reactions.items()
        }
        events = {
            name: {
                "when": bound(holds, event.when, f"the trigger of event {name!r}"),
                "set": {variable: setting(name, variable, term) for variable, term in event.values.items()},
            }
            for name, event in self.events.items()
        }
        rules = {name: bound(evaluate, rule, f"the rule for {name!r}") for name, rule in self.rules.items()}
        computed = (
            name for event in self.events.values() for name, term in event.values.items() if term.names - params.keys()
        )
        watched = tuple(sorted(self.counts.intersection(computed)))
        if not (rules or watched or self.scratch):
            return CTMC(self.start(params), transitions, events)
        extras = Extras(rules, self.timed, watched, self.scratch)
        return ChainWithRules(self.start(params), transitions, events, extras=extras)

    @property
    def timed(self) -> frozenset[str]:
        """The species whose rules read the time."""
        return frozenset(name for name, rule in self.rules.items() if TIME in rule.names)

    def start(self, params: Values) -> dict[str, Real]:
        """The state after the events that fire at time 0, which a chain would not fire."""
        state = {
            name: self._amount(name, "the initial amount", evaluate(term, params))
            for name, term in self.initial.items()
        }
        if not any(event.may_start for event in self.events.values()):
            return state
        values = {**params, **state, TIME: 0.0}
        before = {
            name: np.False_ if event.may_start else holds(event.when, values) for name, event in self.events.items()
        }
        waiting = [name for name, event in self.events.items() if event.may_start]
        for _ in range(len(self.events) + 1):
            truths, changed = {name: holds(self.events[name].when, values) for name in waiting}, set[str]()
            for name, truth in truths.items():
                fires = truth & ~before[name]
                if library(fires) is not np or fires:
                    values |= self._fired(name, fires, values)
                    changed |= self.events[name].values.keys()
            before |= truths  # type: ignore[arg-type]
            waiting = [name for name, event in self.events.items() if event.when.names & changed]
        if waiting and library(*values.values()) is np:
            raise InputError(f"event {waiting[0]!r} and others keep setting each other off at time 0.")
        return {name: values[name] for name in state}

    def _fired(self, event: str, fires: Flag, values: Values) -> dict[str, Real]:
        amounts = {}
        for name, term in self.events[event].values.items():
            value = evaluate(term, values)
            amounts[name] = self._amount(name, _set_by(event), where(fires, value, values[name]))
        return amounts

    def _set(self, event: str, variable: str, term: Term, values: Values) -> Real:
        return self._amount(variable, _set_by(event), evaluate(term, values))

    def _amount(self, variable: str, role: str, value: Real) -> Real:
        if variable not in self.counts:
            return value
        if library(value) is not np:
            return as_count(_without_rounding(jax.lax.stop_gradient(value)))
        if not (0 <= (count := float(_without_rounding(value))) < np.inf and count.is_integer()):
            raise InputError(
                f"species {variable!r}: {role} is {count:.12g}, but reactions need a whole number of molecules, zero "
                "or more. An amount is a concentration times its compartment's size."
                + f" To convert it, {SCALE_OPTION}."
                * (0 < count < np.inf)
            )
        return count

    def uses(self, name: str) -> list[str]:
        """Phrases for what a parameter does in the model. The uses likeliest to prevent a derivative come first."""
        roles = [
            (f"sets the initial amount of {species}", term)
            for species, term in self.initial.items()
            if species in self.counts
        ]
        for event_id, event in self.events.items():
            roles.append((f"decides when event {event_id} fires", event.when))
            roles += [(f"sets {variable} in event {event_id}", term) for variable, term in event.values.items()]
        roles += [
            (f"enters the rate of {reaction_id}", reaction.rate) for reaction_id, reaction in self.reactions.items()
        ]
        roles += [(f"sets {variable}", term) for variable, term in (*self.initial.items(), *self.rules.items())]
        return [use for use, term in roles if name in term.names]


def _set_by(event: str) -> str:
    return f"the amount that event {event!r} sets"


def _in_state(function: Callable[[Term, Values], Real], term: Term, place: str, params: Values, state: Values) -> Real:
    """Apply `function` to `term` in this state.

    Only the names in `term` are read, since the chain watches the reads to learn whether it depends on the time.
    """
    values = {name: params[name] if name in params else state[name] for name in term.names}
    with from_field(place):
        return function(term, values)


def _without_rounding(value: Real) -> Array:
    """`value`, rounded to a whole number if it misses one only by floating-point error."""
    xp = library(value)
    value = xp.asarray(value, float)
    whole, tolerance = xp.round(value), max(_ROUNDING, 4 * float(xp.finfo(xp.result_type(value)).eps))
    with np.errstate(invalid="ignore"):
        return xp.where(abs(value - whole) <= tolerance * abs(whole), whole, value)

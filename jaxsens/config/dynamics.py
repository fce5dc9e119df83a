"""The `[model]` table of chains and recursions, whose formulas also read the state."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

import jaxsens
from jaxsens.arrays import Array, Flag, Real
from jaxsens.config.formulas import FieldError, Formula, check_names, is_met, naming
from jaxsens.config.laws import LawFormula
from jaxsens.config.models import ModelTable
from jaxsens.config.schema import RawFormula, RawLaw, Table
from jaxsens.distributions.base import Distribution
from jaxsens.distributions.decisions import Decision, Threshold
from jaxsens.errors import InputError, unknown_name
from jaxsens.models import recursion
from jaxsens.models.contract import Draws, Laws, Model
from jaxsens.models.outputs import TIME

Values = Mapping[str, Real]


def _initial(raw: Mapping[str, RawFormula], known: Collection[str]) -> dict[str, Formula]:
    if not raw:
        raise FieldError("model.initial: name at least one state variable, with its starting value.")
    check_names(raw, "model.initial", {"a parameter": known})
    return {name: Formula(value, f"model.initial.{name}", known) for name, value in raw.items()}


def _require_state(names: Collection[str], field: str, state: Collection[str]) -> None:
    with naming(field):
        for name in names:
            if name not in state:
                raise unknown_name("state variable", name, state)


def _by_state(
    raw: Mapping[str, RawFormula], field: str, state: Collection[str], known: Collection[str]
) -> dict[str, Formula]:
    _require_state(raw, field, state)
    return {name: Formula(value, f"{field}.{name}", known) for name, value in raw.items()}


def _each(formulas: Mapping[str, Formula], values: Values) -> dict[str, Array]:
    return {name: formula(values) for name, formula in formulas.items()}


def _in_state(formula: Formula | LawFormula, params: Values, state: Values) -> Array | Distribution:
    """The formula's value in a state. It reads only the names it uses, so the chain can tell if it needs the time."""
    return formula({name: params[name] if name in params else state[name] for name in formula.names})


def _bound(formulas: Mapping[str, Formula | LawFormula], params: Values) -> dict[str, Any]:
    """Each formula's value or, if it reads the state, a function from the state to its value."""
    return {
        name: formula(params) if set(formula.names) <= set(params) else functools.partial(_in_state, formula, params)
        for name, formula in formulas.items()
    }


def _holds(formula: Formula, params: Values, state: Values) -> Flag:
    return is_met(_in_state(formula, params, state))


class Transition(Table):
    rate: RawFormula
    change: dict[str, RawFormula]


class Event(Table):
    when: str
    set: dict[str, RawFormula]


class CTMC(ModelTable):
    initial: dict[str, RawFormula]
    transitions: dict[str, Transition]
    events: dict[str, Event] = Field(default_factory=dict)

    def read(self, known: Collection[str]) -> "_Chain":
        initial, transitions, events = _initial(self.initial, known), {}, {}
        visible = [*known, *initial, TIME]
        for name, transition in self.transitions.items():
            field = f"model.transitions.{name}"
            _require_state(transition.change, f"{field}.change", initial)
            changes: dict[str, Formula | LawFormula] = {
                key: (LawFormula if isinstance(raw, dict) else Formula)(raw, f"{field}.change.{key}", visible)
                for key, raw in transition.change.items()
            }
            transitions[name] = Formula(transition.rate, f"{field}.rate", visible, scalar=True), changes
        for name, event in self.events.items():
            field = f"model.events.{name}"
            condition = Formula(event.when, f"{field}.when", visible, scalar=True)
            events[name] = condition, _by_state(event.set, f"{field}.set", initial, visible)
        return _Chain(initial, transitions, events)


@dataclass(frozen=True)
class _Chain:
    initial: Mapping[str, Formula]
    transitions: Mapping[str, tuple[Formula, Mapping[str, Formula | LawFormula]]]
    events: Mapping[str, tuple[Formula, Mapping[str, Formula]]]

    def __call__(self, params: Values) -> Model:
        transitions = {
            name: jaxsens.Transition(functools.partial(_in_state, rate, params), _bound(change, params))  # type: ignore[arg-type]
            for name, (rate, change) in self.transitions.items()
        }
        events = {
            name: {"when": functools.partial(_holds, condition, params), "set": _bound(values, params)}
            for name, (condition, values) in self.events.items()
        }
        with naming("model"):
            return jaxsens.CTMC(_each(self.initial, params), transitions, events)


class Recursion(ModelTable):
    initial: dict[str, RawFormula]
    draws: dict[str, RawLaw] = Field(default_factory=dict)
    update: dict[str, RawFormula]

    def read(self, known: Collection[str]) -> "_Recursion":
        initial, draws = _initial(self.initial, known), {}
        check_names(self.draws, "model.draws", {"a parameter": known, "a state variable": initial})
        visible = [*known, *initial]
        for name, raw in self.draws.items():
            field = f"model.draws.{name}"
            law = LawFormula(raw, field, [*visible, *self.draws], others=["threshold"])
            level = None
            if isinstance(raw, dict) and "threshold" in raw:
                level = Formula(raw["threshold"], f"{field}.threshold", [*visible, *self.draws], scalar=True)
            draws[name] = _Draw(law, level)
            if later := sorted(draws[name].names - set(visible)):
                raise FieldError(f"{field}: {later[0]!r} is not drawn yet; a draw may use only those listed before it.")
            visible += [name] if level is None else [name, f"{name}.above"]
        return _Recursion(initial, draws, _by_state(self.update, "model.update", initial, visible))


@dataclass(frozen=True)
class _Draw:
    law: LawFormula
    level: Formula | None

    @property
    def names(self) -> set[str]:
        return {*self.law.names, *(self.level.names if self.level else ())}

    def __call__(self, values: Values, earlier: Draws) -> Distribution:
        values = {**values, **_drawn(earlier)}
        with naming(self.law.field):
            return self.law(values) if self.level is None else Threshold(self.law(values), self.level(values))


def _drawn(draws: Draws) -> dict[str, Real]:
    values = dict(draws)
    for name, draw in draws.items():
        if isinstance(draw, Decision):
            values[name], values[f"{name}.above"] = draw
    return values


@dataclass(frozen=True)
class _Recursion:
    initial: Mapping[str, Formula]
    draws: Mapping[str, _Draw]
    update: Mapping[str, Formula]

    def __call__(self, params: Values) -> Model:
        # Laws of the parameters alone are built now, so that a bad value is refused before any path is run.
        fixed = {
            name: draw(params, {})
            for name, draw in self.draws.items()
            if not any(used.partition(".")[0] in {*self.initial, *self.draws} for used in draw.names)
        }
        laws, update = functools.partial(self._laws, params, fixed), functools.partial(self._update, params)
        return recursion.Recursion(_each(self.initial, params), laws, update)

    def _laws(self, params: Values, fixed: Mapping[str, Distribution], state: Values) -> Laws:
        values = {**params, **state}
        return {name: fixed.get(name, functools.partial(draw, values)) for name, draw in self.draws.items()}

    def _update(self, params: Values, state: Values, draws: Draws) -> dict[str, Array]:
        changes = _each(self.update, {**params, **state, **_drawn(draws)})
        for name, value in changes.items():
            if np.shape(value) != np.shape(state[name]):
                shapes = f"it gives shape {np.shape(value)}, but {name!r} starts with shape {np.shape(state[name])}"
                raise InputError(f"model.update.{name}: {shapes}.")
        return changes

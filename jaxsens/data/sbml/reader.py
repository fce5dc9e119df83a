"""From libsbml's model to a `Network`."""

import collections

import libsbml

from jaxsens.data.sbml.maths import Term, apply, evaluate, named, number
from jaxsens.data.sbml.network import Event, Network
from jaxsens.data.sbml.reactions import read_reactions
from jaxsens.data.sbml.refusals import priority, require_supported
from jaxsens.data.sbml.remarks import Remarks, some
from jaxsens.data.sbml.symbols import Symbols, by_id, reading
from jaxsens.data.sbml.units import Scale, remark_on_units
from jaxsens.errors import InputError
from jaxsens.models.ctmc.events import MAX_EVENTS


def read_network(model: libsbml.Model, scale: Scale, remarks: Remarks) -> tuple[Network, dict[str, float]]:
    require_supported(model)
    symbols = Symbols(model, scale)
    names = symbols.names
    reactions = read_reactions(model, symbols, remarks)
    # Every rule and assignment is read, so that a fault is found even in one that nothing uses.
    for assignment in (*model.getListOfRules(), *model.getListOfInitialAssignments()):
        symbols.term(assignment.getId(), at_start=True)
    events, scratch = _events(model, symbols, remarks)
    amounts = {name: symbols.initial(name) for name in symbols.state}
    initial = {symbols.variable(name): symbols.to_hold(name, amount) for name, amount in amounts.items()}
    rules = {
        names[name]: symbols.as_amount(name, symbols.term(name)) for name in symbols.species if name in symbols.rules
    }
    rules |= {names[name]: symbols.held(name) for name in symbols.counted if scale.converts}
    symbols.describe(remarks)
    scale.describe({name: float(evaluate(amounts[name], symbols.parameters)) for name in symbols.counted}, remarks)
    remark_on_units(model, [symbols.species[name] for name in symbols.counted], scale, remarks)
    network = Network(
        species=tuple(names[name] for name in symbols.species),
        constants=tuple(symbols.parameters),
        others=frozenset([*names.values(), *symbols.counted.values()]) - symbols.parameters.keys(),
        initial=initial | dict.fromkeys(scratch, number(0)),
        counts=frozenset(symbols.counted.values()),
        scratch=frozenset(scratch),
        reactions=reactions,
        events=events,
        rules=rules,
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
    )
    network(symbols.parameters)  # which refuses amounts that are not counts
    return network, symbols.parameters


def _events(model: libsbml.Model, symbols: Symbols, remarks: Remarks) -> tuple[dict[str, Event], list[str]]:
    """The events as a chain fires them, and the variables that this adds.

    A chain fires simultaneous events one after another. One that takes its values at the trigger, from what an
    earlier one may set, is therefore split in two: a first part, ahead of all others, puts the values aside.
    """
    first_parts, events, written = dict[str, Event](), dict[str, Event](), set[str]()
    by_id(event for event in model.getListOfEvents() if event.getId())
    for given in _by_priority(model, remarks):
        name, trigger = given.getId() or symbols.fresh(f"line_{given.getLine()}"), given.getTrigger()
        with reading(given):
            when, values = symbols.formula(trigger), _assignments(given, symbols)
        may_start = given.getLevel() > 2 and not trigger.getInitialValue()
        aside: dict[str, Term] = {}
        for variable, value in values.items():
            if given.getUseValuesFromTriggerTime() and value.names & written:
                aside[kept := symbols.fresh(f"{name}_{variable}")] = value
                values[variable] = named(kept)
            if not trigger.getPersistent() and when.names & written:
                values[variable] = apply("piecewise", values[variable], when, named(variable))
        if aside:
            first_parts[f"{name} (its values)"] = Event(when, aside, may_start)
        events[name] = Event(when, values | dict.fromkeys(aside, number(0)), may_start)
        written |= values.keys()
    if len(first_parts) + len(events) > MAX_EVENTS:
        raise InputError(f"a model may have {MAX_EVENTS} events; one that reads what an earlier one sets counts twice.")
    return first_parts | events, [name for part in first_parts.values() for name in part.values]


def _by_priority(model: libsbml.Model, remarks: Remarks) -> list[libsbml.Event]:
    events = sorted(model.getListOfEvents(), key=lambda event: -(priority(event) or 0.0))
    ranked = [event for event in events if event.isSetPriority()]
    counts = collections.Counter(map(priority, ranked))
    if tied := [event.getId() or f"line {event.getLine()}" for event in ranked if counts[priority(event)] > 1]:
        remarks.notes.append(
            f"Events of equal priority that fire together do so in the file's order, not at random: {some(tied)}."
        )
    return events


def _assignments(event: libsbml.Event, symbols: Symbols) -> dict[str, Term]:
    given = by_id(event.getListOfEventAssignments())
    amounts = {name: symbols.as_amount(name, symbols.formula(assignment)) for name, assignment in given.items()}
    return {symbols.variable(name): symbols.to_hold(name, amount) for name, amount in amounts.items()}

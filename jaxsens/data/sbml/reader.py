"""From libsbml's model to a `Network`."""

import collections

import libsbml

from jaxsens.data.sbml.maths import Term, apply, named, number
from jaxsens.data.sbml.network import Event, Network, Reaction
from jaxsens.data.sbml.refusals import require_counts, require_one_way, require_supported
from jaxsens.data.sbml.symbols import Symbols, by_id, fault, reading
from jaxsens.errors import InputError, unknown_name
from jaxsens.models.ctmc.events import MAX_EVENTS


def read_network(model: libsbml.Model) -> tuple[Network, dict[str, float]]:
    require_supported(model)
    symbols = Symbols(model)
    names = symbols.names
    reactions = {reaction.getId(): _reaction(reaction, symbols) for reaction in model.getListOfReactions()}
    counts = frozenset(name for reaction in reactions.values() for name in reaction.change)
    require_counts(model, [species for name, species in symbols.species.items() if names[name] in counts])
    # Every rule and assignment is read, so that a fault is found even in one that nothing uses.
    for assignment in (*model.getListOfRules(), *model.getListOfInitialAssignments()):
        symbols.term(assignment.getId(), at_start=True)
    events, scratch = _events(model, symbols)
    network = Network(
        species=tuple(names[name] for name in symbols.species),
        constants=tuple(symbols.parameters),
        others=frozenset(names.values()) - symbols.parameters.keys(),
        initial={names[name]: symbols.initial(name) for name in symbols.state} | dict.fromkeys(scratch, number(0)),
        counts=counts,
        scratch=frozenset(scratch),
        reactions=reactions,
        events=events,
        rules={
            names[name]: symbols.as_amount(name, symbols.term(name))
            for name in symbols.species
            if name in symbols.rules
        },
    )
    network(symbols.parameters)  # which refuses amounts that are not counts
    return network, symbols.parameters


def _reaction(reaction: libsbml.Reaction, symbols: Symbols) -> Reaction:
    taken, change = collections.Counter[str](), collections.Counter[str]()
    for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in references:
            with reading(reaction):
                name, count = reference.getSpecies(), _stoichiometry(reference)
                if name not in symbols.species:
                    raise unknown_name("species", name, symbols.species)
            taken[symbols.names[name]] += count * (sign < 0)
            if symbols.species[name].getBoundaryCondition():
                continue
            if symbols.species[name].getConstant() or name in symbols.rules:
                raise fault(reaction, f"{name!r} is constant or has a rule, so it must be a boundary species to react.")
            change[symbols.names[name]] += sign * count
    rate = symbols.term(reaction.getId())
    require_one_way(reaction, rate, [name for name, count in taken.items() if count > 1], symbols.parameters)
    return Reaction(rate, {name: count for name, count in change.items() if count})


def _stoichiometry(reference: libsbml.SpeciesReference) -> int:
    count = reference.getStoichiometry() / (reference.getDenominator() or float("nan"))
    if not (count >= 0 and count.is_integer()):
        shown = "missing" if count != count else f"{count:g}"
        raise InputError(f"the stoichiometry of {reference.getSpecies()!r} is {shown}; it must be a whole number.")
    return int(count)


def _events(model: libsbml.Model, symbols: Symbols) -> tuple[dict[str, Event], list[str]]:
    """The events as a chain fires them, and the variables that this adds.

    A chain fires simultaneous events one after another. One that takes its values at the trigger, from what an
    earlier one may set, is therefore split in two: a first part, ahead of all others, puts the values aside.
    """
    first_parts, events, written = dict[str, Event](), dict[str, Event](), set[str]()
    by_id(event for event in model.getListOfEvents() if event.getId())
    for given in model.getListOfEvents():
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


def _assignments(event: libsbml.Event, symbols: Symbols) -> dict[str, Term]:
    given = by_id(event.getListOfEventAssignments())
    return {
        symbols.names[name]: symbols.as_amount(name, symbols.formula(assignment)) for name, assignment in given.items()
    }

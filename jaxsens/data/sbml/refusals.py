"""Checks that refuse the features of SBML which a Markov chain cannot simulate."""

from collections.abc import Iterator

import libsbml

from jaxsens.data.sbml.symbols import fault, participants
from jaxsens.errors import InputError
from jaxsens.models.ctmc.chain import MAX_TRANSITIONS

# libsbml reads these as constants in a level 1 formula, whatever their case and whatever the file defines.
_LEVEL_1_CONSTANTS = ("pi", "exponentiale", "true", "false", "inf", "infinity", "nan", "notanumber")


def require_supported(model: libsbml.Model) -> None:
    for element, what in _unsupported(model):
        raise fault(element, f"{what} is not supported.")
    if not 1 <= (count := model.getNumReactions()) <= MAX_TRANSITIONS:
        raise InputError(f"a model needs 1 to {MAX_TRANSITIONS:,} reactions, and this one has {count:,}.")
    if not model.getNumSpecies():
        raise InputError("the model has no species.")


def priority(event: libsbml.Event) -> float | None:
    """An event's priority: zero if it has none, and None if that is a formula."""
    if not event.isSetPriority():
        return 0.0
    node, sign = event.getPriority().getMath(), 1
    if node is not None and node.isUMinus():
        node, sign = node.getChild(0), -1
    return sign * node.getValue() if node is not None and node.isNumber() else None


def _unsupported(model: libsbml.Model) -> Iterator[tuple[libsbml.SBase, str]]:
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            yield rule, "a rate rule" if rule.isRate() else "an algebraic rule"
    yield from ((constraint, "a constraint") for constraint in model.getListOfConstraints())
    yield from (
        (element, "a conversion factor")
        for element in (model, *model.getListOfSpecies())
        if element.isSetConversionFactor()
    )
    for event in model.getListOfEvents():
        features = {"a delay": event.isSetDelay(), "a priority that is not a plain number": priority(event) is None}
        features["an event with no trigger"] = not event.isSetTrigger()
        yield from ((event, what) for what, present in features.items() if present)
    for reaction in model.getListOfReactions():
        law = reaction.getKineticLaw()
        features = {
            "a fast reaction": reaction.getFast(),
            "a reaction with no kinetic law": law is None,
            "a kinetic law with its own time units": law is not None and law.getTimeUnits() not in ("", "time"),
            "variable stoichiometry": any(reference.isSetStoichiometryMath() for reference in participants(reaction)),
        }
        yield from ((reaction, what) for what, present in features.items() if present)
    if model.getLevel() == 1:
        for element in model.getListOfAllElements():
            if element.getId().lower() in _LEVEL_1_CONSTANTS:
                yield element, "in level 1, a name that is also a mathematical constant"

"""Checks that refuse the features of SBML which a Markov chain cannot simulate."""

from collections.abc import Collection, Iterator, Mapping

import libsbml

from jaxsens.data.sbml.maths import Term
from jaxsens.data.sbml.symbols import fault, participants
from jaxsens.errors import InputError
from jaxsens.models.ctmc.chain import MAX_TRANSITIONS

# libsbml reads these as constants in a level 1 formula, whatever their case and whatever the file defines.
_LEVEL_1_CONSTANTS = ("pi", "exponentiale", "true", "false", "inf", "infinity", "nan", "notanumber")
_NEVER_NEGATIVE = ("exp", "abs", "sqrt")


def require_supported(model: libsbml.Model) -> None:
    for element, what in _unsupported(model):
        raise fault(element, f"{what} is not supported.")
    if not 1 <= (count := model.getNumReactions()) <= MAX_TRANSITIONS:
        raise InputError(f"a model needs 1 to {MAX_TRANSITIONS} reactions, and this one has {count:,}.")
    if not model.getNumSpecies():
        raise InputError("the model has no species.")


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
        features = {"a delay": event.isSetDelay(), "a priority": event.isSetPriority()}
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


def require_counts(model: libsbml.Model, reacting: Collection[libsbml.Species]) -> None:
    """Refuse a unit of substance that is not a count, such as the mole. An unstated unit passes.

    A reaction moves whole units, so the noise is right only if a unit is one molecule.
    """
    default = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    units = [(species, species.getSubstanceUnits() or default) for species in reacting] + [
        (model, model.getExtentUnits())
    ]
    units += [(reaction, reaction.getKineticLaw().getSubstanceUnits()) for reaction in model.getListOfReactions()]
    for element, name in units:
        definition = model.getUnitDefinition(name)
        if name in ("", "substance", "item", "dimensionless") if definition is None else _counts(definition):
            continue
        raise fault(
            element,
            f"the unit of substance, {name!r}, is not a count. Give amounts and rates in molecules, with the unit "
            "'item'.",
        )


def _counts(definition: libsbml.UnitDefinition) -> bool:
    return all(
        (unit.isItem() or unit.isDimensionless()) and unit.getMultiplier() == 1 and unit.getScale() == 0
        for unit in definition.getListOfUnits()
    )


def require_one_way(
    reaction: libsbml.Reaction, rate: Term, paired: Collection[str], values: Mapping[str, float]
) -> None:
    """Refuse a reversible reaction. `paired` holds the species of which it takes two or more.

    Before level 3, reversible is the default. So an unmarked reaction is refused only if its rate subtracts a term.
    """
    if not reaction.getReversible():
        return
    if reaction.toXMLNode().hasAttr("reversible") or _subtracts(rate, paired, values):
        raise fault(
            reaction,
            "a reversible reaction with one net rate is not supported, since the noise depends on the rate of each "
            'direction. Write it as two reactions or, if it runs one way only, mark it reversible="false".',
        )


def _subtracts(term: Term, paired: Collection[str], values: Mapping[str, float]) -> bool:
    """Whether the formula has a negative part, other than in the X (X - 1) that counts pairs of like molecules."""
    match term.kind, term.operands:
        case (("number" | "name"), _):
            return (values.get(term.detail, 0) if isinstance(term.detail, str) else term.detail) < 0
        case "subtract", [left, right]:
            variables = left.names - values.keys()
            is_pairing = len(variables) == 1 and variables <= set(paired) and right.names <= values.keys()
            return not (is_pairing and left.kind in ("name", "concentration"))
        case "negative", _:
            return True
        case (("power" | "divide"), [first, _]):
            return _subtracts(first, paired, values)
        case "piecewise", operands:
            return any(_subtracts(piece, paired, values) for piece in operands[::2])
    return term.kind not in _NEVER_NEGATIVE and any(_subtracts(operand, paired, values) for operand in term.operands)

"""A file's reactions as a chain's transitions: one for each direction, at a rate in molecules."""

import collections
from collections.abc import Mapping

import libsbml

from jaxsens.data.sbml.directions import Sides, directions, needs
from jaxsens.data.sbml.maths import Term, apply, named, number, product
from jaxsens.data.sbml.network import Reaction
from jaxsens.data.sbml.remarks import Remarks, some
from jaxsens.data.sbml.signs import Signs, factors
from jaxsens.data.sbml.symbols import Symbols, fault, reading
from jaxsens.errors import InputError, unknown_name


def read_reactions(model: libsbml.Model, symbols: Symbols, remarks: Remarks) -> dict[str, Reaction]:
    given = list(model.getListOfReactions())
    changes = [_change(reaction, symbols) for reaction in given]
    symbols.count(name for change in changes for name in change)
    reactions, one_way, split = {}, list[str](), list[str]()
    amounts = [x for name in symbols.species if name in symbols.rules for x in factors(symbols.term(name))[0]]
    for reaction, by_species in zip(given, changes, strict=True):
        name, law = reaction.getId(), symbols.term(reaction.getId())
        change = {symbols.variable(species): count for species, count in by_species.items()}
        forward: Term | None = law
        if reaction.getReversible():
            reactants, products = (
                [symbols.variable(reference.getSpecies()) for reference in side]
                for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
            )
            is_marked = reaction.getLevel() > 2 or reaction.toXMLNode().hasAttr("reversible")
            with reading(reaction):
                forward, backward = directions(
                    law, Sides(reactants, products, change), symbols.parameters, amounts, is_marked
                )
            (split if backward else one_way).append(name)
        else:
            backward = None
        if forward:
            reactions[name] = Reaction(forward, change)
        if backward:
            reactions[f"{name} (backward)"] = Reaction(backward, {key: -count for key, count in change.items()})
    if one_way:
        remarks.notes.append(
            f"These reversible reactions run one way, as no backward rate is in their laws: {some(one_way)}."
        )
    if split:
        remarks.notes.append(
            f"These reversible reactions were each split in two, with what the law subtracts as the backward rate: "
            f'{some(split)}. If one runs one way only, mark it reversible="false".'
        )
    return {
        name: reaction._replace(rate=symbols.scale.molecules(reaction.rate))
        for name, reaction in _within_stock(reactions, remarks).items()
    }


def _change(reaction: libsbml.Reaction, symbols: Symbols) -> dict[str, int]:
    """What the reaction adds to each species, by the file's ids."""
    change = collections.Counter[str]()
    for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in references:
            with reading(reaction):
                name, count = reference.getSpecies(), _stoichiometry(reference)
                if name not in symbols.species:
                    raise unknown_name("species", name, symbols.species)
            if symbols.species[name].getBoundaryCondition():
                continue
            if symbols.species[name].getConstant() or name in symbols.rules:
                raise fault(reaction, f"{name!r} is constant or has a rule, so it must be a boundary species to react.")
            change[name] += sign * count
    return {name: count for name, count in change.items() if count}


def _stoichiometry(reference: libsbml.SpeciesReference) -> int:
    count = reference.getStoichiometry() / (reference.getDenominator() or float("nan"))
    if not (count >= 0 and count.is_integer()):
        shown = "missing" if count != count else f"{count:g}"
        raise InputError(f"the stoichiometry of {reference.getSpecies()!r} is {shown}; it must be a whole number.")
    return int(count)


def _within_stock(reactions: Mapping[str, Reaction], remarks: Remarks) -> dict[str, Reaction]:
    """Stop a law such as k X^2 from taking two molecules when one is left. It would go on taking them for ever."""
    kept, held_back, blind = dict(reactions), [], []
    for name, (rate, change) in reactions.items():
        enough = [
            apply("greater_equal", named(variable), number(-count))
            for variable, count in change.items()
            if count < -1 and needs(rate, variable) and not _counts_pairs(rate, variable, -count)
        ]
        if enough:
            kept[name] = Reaction(product(rate, *enough), change)
            held_back.append(name)
        if any(count < 0 and variable not in rate.names for variable, count in change.items()):
            blind.append(name)
    if held_back:
        remarks.notes.append(
            f"These reactions take several like molecules, and wait while fewer are left, whatever their laws say "
            f"then: {some(held_back)}."
        )
    if blind:
        remarks.warnings.append(
            f"These reactions take a species that their laws do not read, so it may go below zero: {some(blind)}."
        )
    return kept


def _counts_pairs(rate: Term, variable: str, taken: int) -> bool:
    """Whether the law has the factors X - 1, X - 2 and so on, which make it zero while too few are left."""
    above = factors(rate)[0]
    unpaired = Signs(dict.fromkeys(rate.names - {variable}, 1.0), by_value=False).without_pairings(above)
    return len({factor for factor in above if factor not in unpaired}) >= taken - 1

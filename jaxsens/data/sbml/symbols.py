"""What each id of a file stands for: a parameter, a state variable, or a formula in those."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator

import libsbml

from jaxsens.data.sbml.mathml import Translator
from jaxsens.data.sbml.maths import Term, apply, named, number, product
from jaxsens.data.sbml.remarks import Remarks, some
from jaxsens.data.sbml.units import Scale
from jaxsens.errors import InputError, unknown_name
from jaxsens.models.outputs import TIME

_RESERVED = (TIME, "and", "or", "not")  # in a chain's state, or in a config's expressions


class _Placed(InputError):
    """An error that already names its element."""


def title(element: libsbml.SBase) -> str:
    """An element's description for messages, such as "assignmentRule 'y' (line 12)"."""
    name = f" {element.getId()!r}" if element.getId() else ""
    return f"{element.getElementName()}{name} (line {element.getLine()})"


def fault(element: libsbml.SBase, reason: str) -> InputError:
    return _Placed(f"{title(element)}: {reason}")


@contextlib.contextmanager
def reading(element: libsbml.SBase) -> Iterator[None]:
    try:
        yield
    except _Placed:
        raise
    except InputError as error:
        raise fault(element, str(error)) from None


def by_id(*groups: Iterable[libsbml.SBase]) -> dict[str, libsbml.SBase]:
    """The elements by their ids, refusing a repeat. The id of a rule or an assignment is that of its variable."""
    elements: dict[str, libsbml.SBase] = {}
    for element in (element for group in groups for element in group):
        if (first := elements.setdefault(element.getId(), element)) is not element:
            raise fault(element, f"it repeats {title(first)}.")
    return elements


def participants(reaction: libsbml.Reaction) -> list[libsbml.SpeciesReference]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class Symbols:
    def __init__(self, model: libsbml.Model, scale: Scale) -> None:
        self.scale = scale
        self.counted: dict[str, str] = {}  # for each species that reactions change, the variable with its molecules
        self._products = {  # a catalyst is on both sides, and is not made
            name
            for r in model.getListOfReactions()
            for one in r.getListOfProducts()
            if r.getReactant(name := one.getSpecies()) is None
        }
        self._at_zero, self._of_unit_size, self._as_time = list[str](), list[str](), list[str]()
        self.species, reactions = by_id(model.getListOfSpecies()), list(model.getListOfReactions())
        quantities = [*model.getListOfCompartments(), *model.getListOfParameters()]
        references = [
            reference for reaction in reactions for reference in participants(reaction) if reference.isSetId()
        ]
        self.elements = by_id(self.species.values(), quantities, reactions, references)
        self.rules = by_id(model.getListOfRules())
        self._assigned = by_id(self.rules.values(), model.getListOfInitialAssignments())
        by_events = [
            assignment for event in model.getListOfEvents() for assignment in event.getListOfEventAssignments()
        ]
        for assignment in (*self._assigned.values(), *by_events):
            self._require_assignable(assignment)
        self._translator = Translator(by_id(model.getListOfFunctionDefinitions()))
        self._terms: dict[tuple[str, bool], Term | None] = {}  # None while it is being worked out

        self._taken = {*self.elements, *_RESERVED}
        self.names = {name: self.fresh(name) if name in _RESERVED else name for name in self.elements}
        varying = [*self.species, *(assignment.getId() for assignment in by_events)]
        self.state = dict.fromkeys(name for name in varying if name not in self.rules)
        self.parameters = {
            self.names[quantity.getId()]: _value(quantity)
            for quantity in quantities
            if quantity.getId() not in self.state
            and quantity.getId() not in self._assigned
            and not _has_no_size(quantity)
        }
        self._locals = {reaction.getId(): self._local_names(reaction) for reaction in reactions}

    def fresh(self, name: str) -> str:
        """Reserve and return `name`, with underscores added until nothing else has it."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def count(self, species: Iterable[str]) -> None:
        """Hold these species as numbers of molecules. It must be called before any formula is read."""
        for name in dict.fromkeys(species):
            self.counted[name] = self.fresh(f"{name}_molecules") if self.scale.converts else self.names[name]

    def variable(self, name: str) -> str:
        """The name under which the chain's state holds an id."""
        return self.counted.get(name, self.names[name])

    def held(self, name: str) -> Term:
        """A state variable's present amount, in the file's unit."""
        return self.scale.amount(named(self.counted[name])) if name in self.counted else named(self.names[name])

    def to_hold(self, name: str, amount: Term) -> Term:
        """What the state holds for an amount in the file's unit."""
        return self.scale.whole_molecules(amount) if name in self.counted else amount

    def describe(self, remarks: Remarks) -> None:
        """Say what was assumed for the values that the file leaves out."""
        if self._at_zero:
            remarks.notes.append(f"Products with no initial amount start at zero: {some(self._at_zero)}.")
        if self._as_time:
            remarks.notes.append(f"The file does not define {some(self._as_time)}, which was read as the time.")
        if self._of_unit_size:
            remarks.warnings.append(
                f"These compartments have no size, which a formula needs, so 1 was taken: {some(self._of_unit_size)}."
            )

    def _local_names(self, reaction: libsbml.Reaction) -> dict[str, str]:
        law, names = reaction.getKineticLaw(), {}
        for name, local in by_id(map(law.getParameter, range(law.getNumParameters()))).items():
            names[name] = self.fresh(f"{reaction.getId()}_{name}")
            self.parameters[names[name]] = _value(local)
        return names

    def _require_assignable(self, assignment: libsbml.SBase) -> None:
        with reading(assignment):
            target = self.element(assignment.getId())
        is_initial = isinstance(assignment, libsbml.InitialAssignment)
        if isinstance(target, libsbml.SpeciesReference):
            raise fault(assignment, "variable stoichiometry is not supported.")
        if isinstance(target, libsbml.Compartment) and not is_initial:
            raise fault(assignment, "a compartment of varying size is not supported.")
        if isinstance(target, libsbml.Reaction) or (not is_initial and target.getLevel() > 1 and target.getConstant()):
            raise fault(assignment, f"it sets {title(target)}, which is constant or cannot be set.")
        if isinstance(assignment, libsbml.EventAssignment) and assignment.getId() in self.rules:
            raise fault(assignment, "it sets a variable that has a rule.")

    def element(self, name: str) -> libsbml.SBase:
        if name not in self.elements:
            raise unknown_name("id", name, self.elements)
        return self.elements[name]

    def formula(self, element: libsbml.SBase, at_start: bool = False) -> Term:
        """An element's formula as a `Term`. With `at_start`, it is the value at time 0, in the parameters alone."""
        with reading(element):
            return self._translator.term(element.getMath(), functools.partial(self.term, at_start=at_start), at_start)

    def term(self, name: str, at_start: bool = False) -> Term:
        """What an id means in a formula: for a species, that may be its concentration; for a reaction, its rate."""
        if name in ("t", "time") and name not in self.elements:  # GillesPy2 writes the time as a plain id
            self._as_time.append(name)
            return number(0) if at_start else named(TIME)
        if (name, at_start) not in self._terms:
            self._terms[name, at_start] = None
            self._terms[name, at_start] = self._term(self.element(name), at_start)
        if (term := self._terms[name, at_start]) is None:
            raise InputError(f"{name!r} is defined in terms of itself.")
        return term

    def _term(self, element: libsbml.SBase, at_start: bool) -> Term:
        name = element.getId()
        if isinstance(element, libsbml.Reaction):
            return self._rate(element, at_start)
        if isinstance(element, libsbml.SpeciesReference):
            return number(element.getStoichiometry())
        varies = name in self.state and not at_start
        if name in self._assigned and not varies:
            return self.formula(self._assigned[name], at_start or name not in self.rules)
        if name in self.species:
            amount, size = self.held(name) if varies else self.initial(name), self._size(name)
            return amount if size is None else apply("concentration", amount, size)
        if _has_no_size(element):
            self._of_unit_size.append(name)
            return number(1)
        return named(self.names[name]) if varies or self.names[name] in self.parameters else number(_value(element))

    def _rate(self, reaction: libsbml.Reaction, at_start: bool) -> Term:
        local = self._locals[reaction.getId()]

        def meaning(name: str) -> Term:
            return named(local[name]) if name in local else self.term(name, at_start)

        with reading(reaction):
            return self._translator.term(reaction.getKineticLaw().getMath(), meaning, at_start)

    def _size(self, name: str) -> Term | None:
        """The size of a species' compartment, if formulas read the species as a concentration; otherwise None."""
        if name not in self.species or self.species[name].getHasOnlySubstanceUnits():
            return None
        compartment = self._compartment(self.species[name])
        return None if compartment.getSpatialDimensionsAsDouble() == 0 else self.term(compartment.getId())

    def _compartment(self, species: libsbml.Species) -> libsbml.Compartment:
        if not isinstance(compartment := self.elements.get(species.getCompartment()), libsbml.Compartment):
            raise fault(species, f"there is no compartment {species.getCompartment()!r}.")
        return compartment

    def as_amount(self, name: str, value: Term) -> Term:
        """The amount to store when a formula sets `name` to `value`. A concentration is multiplied by its size."""
        return value if (size := self._size(name)) is None else product(value, size)

    def initial(self, name: str) -> Term:
        """A state variable's amount at time 0."""
        if name in self._assigned or name not in self.species:
            return self.as_amount(name, self.term(name, at_start=True))
        species = self.species[name]
        if not species.isSetInitialConcentration():
            if not species.isSetInitialAmount() and name in self._products:
                self._at_zero.append(name)
                return number(0)
            return number(_finite(species, species.getInitialAmount(), species.isSetInitialAmount()))
        if species.isSetInitialAmount():
            raise fault(species, "it has both an initial amount and an initial concentration.")
        concentration = number(_finite(species, species.getInitialConcentration(), True))
        return product(concentration, self.term(self._compartment(species).getId()))


def _has_no_size(element: libsbml.SBase) -> bool:
    """Whether it is a compartment with no size. That matters only once a formula needs the size."""
    return isinstance(element, libsbml.Compartment) and not element.isSetVolume()


def _value(element: libsbml.Compartment | libsbml.Parameter) -> float:
    if isinstance(element, libsbml.Compartment):
        return _finite(element, element.getVolume(), element.isSetVolume())
    return _finite(element, element.getValue(), element.isSetValue())


def _finite(element: libsbml.SBase, value: float, is_set: bool) -> float:
    if not (is_set and math.isfinite(value)):
        what = "size" if isinstance(element, libsbml.Compartment) else "value"
        raise fault(element, f"its {what} is {f'{value}, which is not finite' if is_set else 'missing'}.")
    return value

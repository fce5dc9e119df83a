"""The file's unit of substance, and how many molecules it holds. A reaction moves molecules, so that sets the noise."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import libsbml

from jaxsens.data.sbml.maths import Term, apply, number, product
from jaxsens.data.sbml.network import SCALE_OPTION
from jaxsens.data.sbml.remarks import Remarks, some
from jaxsens.errors import InputError

MAX_MOLECULES = 2**53  # past it, a float cannot add one

_COARSE = 0.01  # relative; rounding an initial amount by more is worth a warning


@dataclass(frozen=True)
class Scale:
    """The molecules in one of the file's units. With None, amounts are counts as they stand, and none is rounded."""

    factor: float | None

    def __post_init__(self) -> None:
        is_number = isinstance(self.factor, numbers.Real) and not isinstance(self.factor, bool)
        if self.factor is not None and not (is_number and 0 < self.factor < math.inf):
            raise InputError(f"scale must be a finite number above zero, not {self.factor!r}.")

    @property
    def converts(self) -> bool:
        return self.factor not in (None, 1)

    def molecules(self, amount: Term) -> Term:
        return product(number(self.factor), amount) if self.factor and self.converts else amount

    def amount(self, molecules: Term) -> Term:
        return apply("divide", molecules, number(self.factor)) if self.factor and self.converts else molecules

    def whole_molecules(self, amount: Term) -> Term:
        return amount if self.factor is None else apply("floor", apply("add", self.molecules(amount), number(0.5)))

    def describe(self, amounts: Mapping[str, float], remarks: Remarks) -> None:
        """Say what is converted and rounded. `amounts` holds the reacting species' initial ones, in the file's unit."""
        if self.factor is None:
            return
        moved = {}
        for name, amount in amounts.items():
            if not 0 <= (exact := amount * self.factor) <= MAX_MOLECULES:
                raise InputError(
                    f"species {name!r}: at this scale it starts with {exact:.3g} molecules, and a count must lie "
                    f"from 0 to {MAX_MOLECULES:.3g}."
                )
            if abs((whole := math.floor(exact + 0.5)) - exact) > 1e-9 * exact:
                moved[f"{name} from {amount:.6g} to {whole / self.factor:.6g}"] = abs(whole / exact - 1)
        worst_first = sorted(moved, key=moved.__getitem__, reverse=True)
        remarks.notes.append(
            f"One unit of substance is {self.factor:,.12g} molecule(s), and results are in the file's unit. Reacting "
            "species are rounded to the nearest molecule at the start, and where an event sets them. "
            + (
                f"At the file's values, that moves {some(worst_first)}."
                if moved
                else "The file's own need no rounding."
            )
        )
        if coarse := [text for text in worst_first if moved[text] > _COARSE]:
            remarks.warnings.append(
                f"Rounding to whole molecules moves an initial amount by over {_COARSE:.0%}: {some(coarse)}. A larger "
                "scale moves it less."
            )


def remark_on_units(
    model: libsbml.Model, reacting: Collection[libsbml.Species], scale: Scale, remarks: Remarks
) -> None:
    """Warn where a declared unit, such as the mole, is taken for one molecule. An unstated unit passes."""
    default = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    names = [species.getSubstanceUnits() or default for species in reacting] + [model.getExtentUnits()]
    names += [reaction.getKineticLaw().getSubstanceUnits() for reaction in model.getListOfReactions()]
    units = list(dict.fromkeys(filter(None, (_unit(model, name) for name in dict.fromkeys(names)))))
    if scale.factor is None and (others := [unit for unit in units if unit != "item"]):
        remarks.warnings.append(
            f"The file's unit of substance is {some(others)}, and each unit was taken as one molecule. If it holds "
            f"more, the noise is too large and the means may differ: {SCALE_OPTION}."
        )
    elif len(units) > 1:
        remarks.warnings.append(f"The file has several units of substance, and one scale serves all: {some(units)}.")


def _unit(model: libsbml.Model, name: str) -> str | None:
    """A unit as it is defined, such as "1e-09 mole"; "item" for any count, and None where none is stated."""
    if (definition := model.getUnitDefinition(name)) is None:
        return None if name in ("", "substance") else "item" if name == "dimensionless" else name
    words = []
    for unit in definition.getListOfUnits():
        size = unit.getMultiplier() * float(f"1e{unit.getScale()}")
        if size != 1 or not (unit.isItem() or unit.isDimensionless()):
            words.append(f"{size:g} " * (size != 1) + libsbml.UnitKind_toString(unit.getKind()))
    return " ".join(words) or "item"

"""The `[model]` table that names an SBML file."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxsens.config import schema
from jaxsens.config.formulas import FieldError, Formula, naming
from jaxsens.config.models import Builder, ModelTable
from jaxsens.data.sbml import read_sbml
from jaxsens.data.sbml.outputs import changes_between_jumps
from jaxsens.errors import InputError, unknown_name

Parameters = dict[str, float | np.ndarray]


class SBML(ModelTable):
    file: str
    scale: schema.Finite | None = None

    def read_with_file(self, given: Parameters, folder: Path, document: schema.Document) -> tuple[Builder, Parameters]:
        """The model and its parameters: the file's constants, overridden or extended by `given`."""
        with naming("model.file"):
            network, constants = read_sbml(folder / self.file, scale=self.scale)
        read = _names_read(document)
        for name in given:
            with naming(f"parameters.{name}"):
                if name in network.others:
                    raise InputError(f"{name!r} is in the SBML file, but is not one of its constants.")
                # It is far more likely a slip in an override than a wish for a parameter with no effect.
                if name not in constants and name not in read:
                    raise InputError(f"no measure reads it, and it is an {unknown_name('constant', name, constants)}")
        for name in sorted(network.timed & read.keys()):
            if not (read[name].endswith(".derived") and name in document.measures):
                raise FieldError(f"{read[name]}: {changes_between_jumps(name)}")
        return network, {**constants, **given}


def _names_read(document: schema.Document) -> Mapping[str, str]:
    """The names that the horizon's and measures' formulas read, each mapped to a field that reads it."""
    formulas: dict[str, object] = {"horizon.until": document.horizon.until}
    for name, table in document.measures.items():
        formulas |= {f"measures.{name}.{key}": getattr(table, key) for key in (table.kind, "at_most", "at_least")}
    return {name: field for field, raw in formulas.items() if raw is not None for name in Formula(raw, field).names}

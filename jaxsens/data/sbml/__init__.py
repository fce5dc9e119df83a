"""SBML files as Markov chains. libsbml is imported only when a file is read, and no model holds an object of its."""

import importlib.util
import os

from jaxsens.data.sbml.network import Network
from jaxsens.errors import InputError


def read_sbml(path: str | os.PathLike[str], *, scale: float | None = None) -> tuple[Network, dict[str, float]]:
    """Read a reaction network from an SBML file of level 1, 2 or 3. It needs the extra `sbml`.

    Each kinetic law is the rate of a transition, and each species an output, as an amount. Whatever cannot be
    simulated exactly is refused by name; docs/reference/sbml.md has the list. What had to be assumed is in the notes
    and warnings of every result.

    Args:
        path: The file.
        scale: The molecules in one of the file's units of substance. Initial amounts, and those that events set, are
            then rounded to whole molecules, and outputs stay in the file's unit. By default amounts must be whole, and
            are taken as numbers of molecules.

    Returns:
        A function from the parameters to a `CTMC`, for a `Study`; and the parameters, a dict of the file's constants.
        A reaction's local parameter is named as in `Decay_k`.

    Examples:
        >>> import pathlib
        >>> import jaxsens as js
        >>> _ = pathlib.Path("decay.xml").write_text('''
        ... <sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model>
        ...   <listOfCompartments><compartment name="cell"/></listOfCompartments>
        ...   <listOfSpecies><species name="X" compartment="cell" initialAmount="10"/></listOfSpecies>
        ...   <listOfParameters><parameter name="k" value="0.5"/></listOfParameters>
        ...   <listOfReactions><reaction name="Decay" reversible="false">
        ...     <listOfReactants><speciesReference species="X"/></listOfReactants>
        ...     <kineticLaw formula="cell * k * X"/>
        ...   </reaction></listOfReactions>
        ... </model></sbml>''')
        >>> model, params = js.read_sbml("decay.xml")
        >>> params
        {'cell': 1.0, 'k': 0.5}
        >>> study = js.Study(model, js.Time(2.0), {"left": js.Final("X")})
        >>> round(js.exact.chain(study, params)["left"].value.estimate, 3)
        3.679
    """
    if importlib.util.find_spec("libsbml") is None:
        raise InputError("reading SBML needs python-libsbml: pip install 'jaxsens[sbml]'.")
    from jaxsens.data.sbml.document import read_document
    from jaxsens.data.sbml.reader import read_network
    from jaxsens.data.sbml.remarks import Remarks
    from jaxsens.data.sbml.units import Scale

    molecules, remarks = Scale(scale), Remarks()
    document = read_document(os.fspath(path), remarks)  # it owns the model's memory, so it must outlive the reading
    try:
        return read_network(document.getModel(), molecules, remarks)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None

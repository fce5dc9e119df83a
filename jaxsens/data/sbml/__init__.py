"""SBML files as Markov chains. libsbml is imported only when a file is read, and no model holds an object of its."""

import importlib.util
import os

from jaxsens.data.sbml.network import Network
from jaxsens.errors import InputError


def read_sbml(path: str | os.PathLike[str]) -> tuple[Network, dict[str, float]]:
    """Read a reaction network from an SBML file of level 1, 2 or 3. It needs the extra `sbml`.

    Each kinetic law is the rate of a transition, and each species an output, as an amount. Whatever cannot be
    simulated exactly is refused by name; docs/sbml.md has the list.

    Args:
        path: The file.

    Returns:
        A function from the parameters to a `CTMC`, for a `Study`; and the parameters, a dict of the file's constants.
        A reaction's local parameter is named as in `Decay_k`.

    Example:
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

    document = read_document(os.fspath(path))  # it owns the model's memory, so it must outlive the reading
    try:
        return read_network(document.getModel())
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None

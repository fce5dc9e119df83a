"""Mass-action networks in rebop's sparse mode. Work is in paths, and time is the CPU's."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import libsbml
import numpy as np
import rebop

from . import reactions
from .outcome import Outcome, from_samples

Reaction = tuple[float, Sequence[str], Sequence[str]]  # the rate constant, the reactants and the products


class Network(NamedTuple):
    reactions: Iterable[Reaction]
    initial: Mapping[str, int]

    def final(self, species: str, horizon: float, paths: int, seed: int = 0) -> Outcome:
        simulator, generator = rebop.Gillespie(), np.random.default_rng(seed)
        for rate, reactants, products in self.reactions:
            simulator.add_reaction(rate, reactants, products)
        started = time.process_time()
        runs = (
            simulator.run(self.initial, horizon, 1, rng=generator, sparse=True, var_names=[species])
            for _ in range(paths)
        )
        outcome = from_samples(["first"], [int(run[species][-1]) for run in runs], paths, 0.0)
        return outcome._replace(seconds=time.process_time() - started)


def generated(count: int) -> Network:
    rates, parts, species = reactions.network(count)
    names = [[f"x{i}" for i in side if i < species] for row in parts for side in (row[:2], row[2:])]
    return Network(
        list(zip(rates.tolist(), names[::2], names[1::2], strict=True)),
        {f"x{i}": int(reactions.START) for i in range(species)},
    )


def from_sbml(path: str, rates: Mapping[str, float], initial: Mapping[str, int]) -> Network:
    """`rates` holds each reaction's constant, which rebop cannot read from the file."""

    def names(references: Iterable[libsbml.SpeciesReference]) -> list[str]:
        return [one.getSpecies() for one in references for _ in range(int(one.getStoichiometry()))]

    document = libsbml.readSBML(path)
    found = [
        (rates[one.getId()], names(one.getListOfReactants()), names(one.getListOfProducts()))
        for one in document.getModel().getListOfReactions()
    ]
    return Network(found, initial)

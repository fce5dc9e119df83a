"""All that a study's code can put into a simulator, as values to trace and facts to compare."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxsens.checks import Check
from jaxsens.distributions.base import Distribution, Unit
from jaxsens.distributions.support import parts


def split(tree: object) -> tuple[list[jax.Array | np.ndarray], str]:
    """The traced leaves, and a text for all the rest. A function shows in the trace, so only its presence is noted."""
    leaves, structure = jax.tree.flatten(tree)
    traced = [leaf for leaf in leaves if isinstance(leaf, jax.Array | np.ndarray)]
    rest = ["" if isinstance(leaf, jax.Array | np.ndarray) or callable(leaf) else leaf for leaf in leaves]
    return traced, repr((structure, rest))


def settings(record: object) -> tuple[str, dict[str, object]]:
    """A horizon's or a measure's kind and fields."""
    fields = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    return type(record).__qualname__, {field.name: getattr(record, field.name) for field in fields}


def conditions(checks: Sequence[Check]) -> list[object]:
    return [(check.holds, check.message, list(check.values), check.kind) for check in checks]


def behaviour(law: Distribution, unit: Unit, value: object) -> object:
    """The values that identify a distribution in a study's digest.

    A built-in one is identified by its type and fields, and a user's by its answers to all that the engine may ask.
    """
    if all(part.is_built_in for part in parts(law)):
        return law
    number = jax.tree.leaves(value)[0]
    spare = Unit(*(side.ravel()[0] for side in unit))
    questions: list[Callable[[], object]] = [
        lambda: (law.has_density, law.splits_see_empty_mass, law.noise_shape),
        lambda: (conditions(law.checks()), conditions(law.pathwise_checks())),
        lambda: law.log_prob(value),
        lambda: (law.survival(number), law.log_survival(number)),
        lambda: law.kinks(value),
        lambda: law.splits(value, spare),
        lambda: law.critical_splits(value, spare),
        lambda: law.draw_pair(law, unit, unit),
        lambda: (cut := law.until(spare.below)) is law or (cut.draw(unit), cut.log_prob(value)),
        law.expected,
        law.bounds,
        law.atoms,
        law.masses,
        law.finite_moments,
    ]
    return list(map(_answer, questions))


def _answer(question: Callable[[], object]) -> object:
    try:
        return question()
    except Exception as error:  # it is raised again where a method really needs the answer
        return type(error).__name__

"""The states that a chain can reach, with its rates and the measures in each, and their derivatives."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.errors import InputError, MethodError, unknown_name
from jaxsens.exact.terms import Terms
from jaxsens.horizons import Until
from jaxsens.jaxprs.dependence import Dependence, propagate, union
from jaxsens.jaxprs.program import Program
from jaxsens.measures.measure import Measure
from jaxsens.models.ctmc import CTMC
from jaxsens.models.outputs import Outputs
from jaxsens.study import Study

MAX_NUMBERS = 50_000_000  # states × derivatives × (transitions + measures)
NOWHERE, CUT = -1, -2
_BATCH = 64


class Space(NamedTuple):
    """State 0 is the initial one."""

    rates: np.ndarray  # (terms, states, transitions)
    targets: np.ndarray  # (states, transitions): a state's number, NOWHERE, or CUT for one beyond the truncation
    values: np.ndarray  # (terms, states, measures)
    stops: np.ndarray  # (states,): whether the horizon's condition holds


def explore(
    study: Study, model: CTMC, measures: Mapping[str, Measure], terms: Terms, truncate: object, max_states: int
) -> Space:
    """Search breadth first. A rate of zero still leads on if its derivative is not zero."""
    names, count = list(model.initial), len(model.transitions)
    start, changes = map(np.asarray, _structure(model))
    low, high = _limits(truncate, names, start)

    def row(params: PyTree, state: jax.Array) -> jax.Array:
        """The rates, the measures and the stopping condition."""
        named = {name: state[i] for i, name in enumerate(names)}
        stops = study.horizon.condition(Outputs(named), params) if isinstance(study.horizon, Until) else False
        values = [measure.quantity(Outputs(named), params) for measure in measures.values()]
        return jnp.array([*study.model(params).rates(named), *values, jnp.asarray(stops, bool).reshape(())], float)

    kinked = _refuse_jumps(study, row, terms, start)
    tabulate = jax.jit(jax.vmap(lambda point, state: terms.of(lambda p: row(p, state), point), (None, 0)))
    states, tables, targets = [tuple(start.tolist())], [], list[list[int]]()
    numbering, batch = {states[0]: 0}, np.tile(start, (_BATCH, 1))
    while (size := min(len(states) - len(targets), _BATCH)) > 0:
        batch[:size] = states[len(targets) : len(targets) + size]
        table = np.array(np.asarray(tabulate(terms.point, batch))[:size])
        table[table[:, 0, -1] != 0, :, :count] = 0  # nothing happens after the stop
        _check_table(table, batch, names, [*model.transitions], [*measures])
        for position in kinked:
            _refuse_kink(lambda point: np.asarray(tabulate(point, batch)), terms, position)
        tables.append(table)
        reached = np.round(batch[:size, None] + changes, 9)  # so that 0.1 + 0.2 - 0.2 comes back to 0.1
        parts = table[:, :, :count].any(1), ((reached >= low) & (reached <= high)).all(-1), reached
        for exits in zip(*(part.tolist() for part in parts), strict=True):
            targets.append([])
            for leads, fits, state in zip(*exits, strict=True):
                number = (
                    numbering.setdefault(tuple(state), len(states)) if leads and fits else CUT if leads else NOWHERE
                )
                targets[-1].append(number)
                if number == len(states):
                    states.append(tuple(state))
        if len(states) > max_states:
            widest = names[int(np.ptp(states, axis=0).argmax())]
            raise InputError(
                f"the chain has over {max_states:,} states. If it is infinite, cut it off, as in "
                f"truncate={{{widest!r}: 200}}; otherwise raise max_states."
            )
        if len(states) * table[0].size > MAX_NUMBERS:
            raise InputError(f"the rates and their derivatives come to over {MAX_NUMBERS:,} numbers; narrow wrt.")
    whole = np.concatenate(tables).swapaxes(0, 1)
    return Space(whole[..., :count], np.array(targets), whole[..., count:-1], whole[0, :, -1] != 0)


def _structure(model: CTMC) -> tuple[jax.Array, jax.Array]:
    """The initial state, and each transition's change."""
    rows = [model.initial, *(change for _, change in model.transitions.values())]
    if any(np.ndim(value) for row in rows for value in row.values()):
        raise InputError("exact.chain needs each state variable, and each change to it, to be one number.")
    table = jnp.round(jnp.array([[row.get(name, 0.0) for name in model.initial] for row in rows], float), 9)
    return table[0], table[1:]


def _limits(truncate: object, names: list[str], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    limits = np.tile([-math.inf, math.inf], (len(names), 1))
    if not isinstance(truncate, Mapping | None):
        raise InputError(f"truncate must be a dict such as {{{names[0]!r}: 200}}, not {truncate!r}.")
    for name, limit in (truncate or {}).items():
        if name not in names:
            raise unknown_name("state variable", name, names)
        pair, first = limit if isinstance(limit, tuple | list) else (-math.inf, limit), start[names.index(name)]
        if not (len(pair) == 2 and all(isinstance(x, numbers.Real) for x in pair) and pair[0] <= first <= pair[1]):
            wanted = f"a highest value or a (lowest, highest) pair that includes the initial {first:g}"
            raise InputError(f"truncate[{name!r}] must be {wanted}, not {limit!r}.")
        limits[names.index(name)] = pair
    return limits[:, 0], limits[:, 1]


def _check_table(table: np.ndarray, states: np.ndarray, names: list[str], rates: list[str], values: list[str]) -> None:
    bad = ~np.isfinite(table).all(1)
    bad[:, : len(rates)] |= table[:, 0, : len(rates)] < 0
    if bad.any():
        state, column = np.argwhere(bad)[0]
        faults = [f"transition {name!r} has a negative or undefined rate" for name in rates]
        faults += [f"measure {name!r} is undefined" for name in values]
        where = ", ".join(f"{name} = {value:g}" for name, value in zip(names, states[state], strict=True))
        raise InputError(f"{faults[column]}, or no derivative, in the state {where}.")


def _refuse_jumps(study: Study, row: Callable[..., jax.Array], terms: Terms, start: np.ndarray) -> Sequence[int]:
    """Refuse a parameter that moves the states or enters through a jump. Returns those that enter through a kink."""

    def parts(leaves: list[Array], state: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        params = terms.layout.rebuild(leaves)
        return row(params, state), _structure(study.model(params))

    sources = [Dependence(moves=frozenset([leaf])) for leaf in range(len(terms.leaves))]
    numbers, *structure = propagate(Program.trace(parts, terms.leaves, start), [*sources, Dependence()])
    owners = [terms.layout.owners[i] for i in terms.wrt]
    for name, leaf in zip(terms.names, owners, strict=True):
        if leaf in union(structure).any | numbers.breaks:
            raise MethodError(
                f"there is no exact derivative in {name!r}: it moves the chain's states, or enters through a "
                "comparison or rounding. Leave it out with wrt."
            )
    return [position for position, leaf in enumerate(owners) if leaf in numbers.kinks]


def _refuse_kink(tabulate: Callable[[np.ndarray], np.ndarray], terms: Terms, position: int) -> None:
    """At the corner of a min, max or abs, the derivatives on the two sides differ."""
    nudge = np.eye(len(terms.point))[position] * 1e-10 * (abs(terms.point[position]) or 1)
    below, above = tabulate(terms.point - nudge), tabulate(terms.point + nudge)
    if np.any(abs(above - below) > 1e-5 * abs(above) + 1e-8):
        raise MethodError(
            f"a rate or measure has a corner at this value of {terms.names[position]!r}, and so no derivative. "
            "Move the parameter a little, or leave it out with wrt."
        )

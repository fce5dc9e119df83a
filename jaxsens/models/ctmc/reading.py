"""Calling a chain's rates, changes and conditions on its state, and finding out what they read."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

from jaxsens.arrays import Real
from jaxsens.distributions.base import Distribution
from jaxsens.jaxprs.program import Program
from jaxsens.models.contract import Held
from jaxsens.models.outputs import TIME

State = Mapping[str, Real]
Amount = Real | Callable[[State], Real]


def in_state(given: object, state: State, time: Real) -> Any:
    """The value of a constant, or of a function of the state.

    The time joins the state only for a function that asks for it, so `sum(x.values())` leaves it out.
    """
    return with_use_of_time(given, state, time)[0]


def with_use_of_time(given: object, state: State, time: Real) -> tuple[Any, bool]:
    if not callable(given):
        return given, False
    try:
        return given(state), False
    except KeyError as error:
        if error.args != (TIME,):
            raise
    return given(ChainMap({TIME: time}, state)), True  # type: ignore[arg-type]


class Habits(NamedTuple):
    """What a chain's change or condition reads, and whether it is random."""

    reads: frozenset[str] = frozenset()  # of the state's names
    timed: bool = False
    random: bool = False  # whether it gives a distribution


def habits(given: object, initial: State) -> Habits:
    """The `Habits` of a constant or function. It is traced, since it need not be defined at the initial state."""
    if not callable(given):
        return Habits(random=isinstance(given, Distribution))
    flags = list[bool]()

    def probe(values: list[jax.Array], time: jax.Array) -> list[jax.Array]:
        value, timed = with_use_of_time(given, dict(zip(initial, values, strict=True)), time)
        flags.extend([timed, isinstance(value, Distribution)])
        return [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array)]

    shapes = [jax.ShapeDtypeStruct(jax.numpy.shape(x), jax.numpy.result_type(float)) for x in (*initial.values(), 0)]
    program = Program.trace(probe, shapes[:-1], shapes[-1])
    sources = program.sources(program.outputs)
    return Habits(frozenset(name for name, i in zip(initial, program.inputs, strict=False) if i in sources), *flags)


def held(state: State) -> dict[str, Held]:
    return {name: Held(value) for name, value in state.items()}

"""Calling a chain's rates, changes and conditions on its state, and finding out what they read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsens.arrays import Real
from jaxsens.distributions.base import Distribution
from jaxsens.jaxprs.program import Program
from jaxsens.models.contract import Held
from jaxsens.models.ctmc.amounts import State, as_dict
from jaxsens.models.outputs import TIME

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
        return given(state := as_dict(state)), False
    except KeyError as error:
        if error.args != (TIME,):
            raise
    return given({**state, TIME: time}), True


@jax.tree_util.register_pytree_node_class
class Watched(dict[str, Real]):
    """A state that notes which of its variables are asked for by name."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.read = set[str]()

    def __getitem__(self, name: str) -> Real:
        self.read.add(name)
        return super().__getitem__(name)

    def tree_flatten(self) -> tuple[tuple[State], None]:
        return (dict(self),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[State]) -> State:
        return children[0]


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
    return {name: Held(value) for name, value in as_dict(state).items()}

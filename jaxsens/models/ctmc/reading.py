"""Calling a chain's rates, changes and conditions on its state, and finding out what they read."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Array, Real
from jaxsens.distributions.base import Distribution, real
from jaxsens.errors import InputError
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.rerolling import scalars_of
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


class TracedRates(NamedTuple):
    """A chain's rates, traced once as a function of the state, with the variables that each of them reads."""

    function: Callable[[State], jax.Array]  # gives all of them, at time zero
    reads: list[frozenset[str]]
    timed: tuple[str, ...]  # the transitions whose rates ask for the time

    @classmethod
    def of(cls, rates: Mapping[str, Amount], initial: State) -> "TracedRates":
        timed = list[str]()

        @jax.jit  # for its cache of traces
        def together(state: State) -> jax.Array:
            pairs = {name: with_use_of_time(rate, state, real(0)) for name, rate in rates.items()}
            timed[:] = [name for name, (_, is_timed) in pairs.items() if is_timed]
            return jnp.stack([one_number(name, rate) for name, (rate, _) in pairs.items()])

        shapes = {name: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(float)) for name, x in initial.items()}
        program = Program(together.trace(shapes).jaxpr)
        reads = {i: frozenset([name]) for name, i in zip(sorted(shapes), program.inputs[-len(shapes) :], strict=True)}
        for op in program.ops:
            reads.update(dict.fromkeys(op.outputs, frozenset[str]().union(*(reads.get(i, ()) for i in op.inputs))))
        elements = scalars_of(program, program.outputs[0]) or program.outputs * len(rates)
        return cls(together, [reads.get(i, frozenset()) for i in elements], tuple(timed))


def one_number(name: str, rate: object) -> Array:
    if np.ndim(rate := real(rate)):
        raise InputError(f"transition {name!r}: the rate must be one number, not shape {np.shape(rate)}.")
    return rate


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

    shapes = [jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(float)) for x in (*initial.values(), 0)]
    program = Program.trace(probe, shapes[:-1], shapes[-1])
    sources = program.sources(program.outputs)
    return Habits(frozenset(name for name, i in zip(initial, program.inputs, strict=False) if i in sources), *flags)


def held(state: State) -> dict[str, Held]:
    return {name: Held(value) for name, value in as_dict(state).items()}

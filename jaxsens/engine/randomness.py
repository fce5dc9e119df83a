"""Randomness that does not come from `draws`. It is fixed when the step is traced, so every path would share it."""

import collections
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jaxsens.arrays import is_key
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import place_of
from jaxsens.jaxprs.program import Op, Program, names
from jaxsens.mistakes import require_no_leak
from jaxsens.unstable import Ref, Tracer

BUILDING = "jaxsens_building"  # the scope in which a model is built, where a seeded generator makes fixed data
_GENERATORS = names("random_bits random_gamma threefry2x32 rng_bit_generator rng_uniform")
_CALLBACKS = names("pure_callback io_callback")
_REMEDY = "Name each random number in draws(state), such as js.Normal(0, 1)."
_repeatable = collections.deque[str](maxlen=1024)  # the digests that two traces have given


def require_repeatable(
    digest: str, first: Sequence[Program], trace_again: Callable[[], Sequence[Program]], remedy: str = _REMEDY
) -> None:
    """Two traces of the same code differ if it takes numbers from NumPy's generators, a clock or an iterator."""
    if digest in _repeatable:
        return
    for ours, theirs in zip(first, trace_again(), strict=True):
        require_no_leak(theirs)
        if (difference := _difference(ours, theirs)) is not None:
            where = next((f", at {place}" for place in map(place_of, difference) if place), "")
            raise InputError(
                f"the model gives different numbers each time it is traced{where}. Randomness from NumPy or Python is "
                f"drawn once, and every path and step would share it. {remedy}"
            )
    _repeatable.append(digest)


def _difference(first: Program, second: Program) -> list[Op] | None:
    """The operations at which they first differ, the innermost first; None if they do not."""
    for ours, theirs in zip(first.ops, second.ops, strict=False):
        if ours.name != theirs.name or any(
            _differs(first, second, *pair) for pair in zip(ours.inputs, theirs.inputs, strict=False)
        ):
            return [ours]
        for bodies in zip(ours.bodies(), theirs.bodies(), strict=False):
            if (inner := _difference(*bodies)) is not None:
                return [*inner, ours]
    changed = any(_differs(first, second, *pair) for pair in zip(first.outputs, second.outputs, strict=False))
    return [] if changed else None


def _differs(first: Program, second: Program, ours: int, theirs: int) -> bool:
    values = first.constants.get(ours), second.constants.get(theirs)
    if values[0] is values[1] or any(x is None or isinstance(x, Tracer | Ref) for x in values):
        return False
    numbers = [jax.random.key_data(x) if is_key(x) else x for x in values]  # type: ignore[arg-type]
    return np.asarray(numbers[0]).tobytes() != np.asarray(numbers[1]).tobytes()


def require_no_key(state: object) -> None:
    if any(map(is_key, jax.tree.leaves(state))):
        raise InputError(f"the state holds a JAX key, so every path would share its noise. {_REMEDY}")


def shared_noise(starting: Program, step: Program, count: int) -> Iterator[str]:
    """Warnings for each generator whose key owes nothing to the draws. One that is kept in the state is refused.

    The step's first `count` inputs and outputs are the state, and its last input is the uniforms.
    """
    random, before = _reached(step, {step.inputs[-1]}), None
    while random != before:
        carried = {
            variable for variable, after in zip(step.inputs[:count], step.outputs, strict=False) if after in random
        }
        random, before = _reached(step, random | carried), random
    from_state = _reached(step, set(step.inputs[:count]))
    for program in (starting, step):
        for op in program.ops:
            if (
                BUILDING in op.scope
                or not _generates(op, program)
                or (program is step and random.intersection(op.inputs))
            ):
                continue
            where = f"The generator at {place}" if (place := place_of(op)) else "A generator in the model"
            if program is step and from_state.intersection(op.inputs):
                raise InputError(
                    f"{where} takes its key from the state, so every path would share its noise. {_REMEDY}"
                )
            yield f"{where} gives every path the same numbers. If they are noise, the results are wrong. {_REMEDY}"


def _generates(op: Op, program: Program) -> bool:
    if op.name in _CALLBACKS:  # with nothing to work from, it is fetching something
        return all(i in program.constants for i in op.inputs)
    return op.name in _GENERATORS or any(_generates(inner, body) for body in op.bodies() for inner in body.ops)


def _reached(program: Program, variables: set[int]) -> set[int]:
    reached = set(variables)
    for op in program.ops:
        if reached.intersection(op.inputs):
            reached.update(op.outputs)
    return reached

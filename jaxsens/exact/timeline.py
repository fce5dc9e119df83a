"""Where a function of the time jumps, and where it changes quickly.

Samples alone would step over a narrow pulse. So every operation that the time passes through is bounded by interval
arithmetic, and a stretch is halved until the bounds show nothing that the samples do not.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Real
from jaxsens.errors import InputError
from jaxsens.jaxprs.intervals import Unbounded, enclose
from jaxsens.jaxprs.operations import LINEAR, is_real
from jaxsens.jaxprs.program import CALLS, Op, Program, jaxprs_of, names
from jaxsens.unstable import Traced

MAX_STRETCHES = 5000
_BATCH, _NARROWEST = 16, 2.0**-64  # the second is a share of the last time
_ROUNDINGS = names("floor ceil round sign")
_ARITHMETIC = LINEAR | names("mul select_n dot_general dynamic_slice gather")  # these make no pulse of their own
_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_WIGGLES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 8))[-2:]  # the two highest coefficients
OfTime = Callable[[jax.Array, jax.Array], PyTree]  # of some states and the time


@contextlib.contextmanager
def bounding(what: str) -> Iterator[None]:
    try:
        yield
    except Unbounded as error:
        raise InputError(f"{what} passes the time through {error}, for which no bound is known.") from None


def weighs_time_against_state(function: OfTime, state: np.ndarray) -> bool:
    """Whether the times at which `function` changes may depend on the state, as those of `time > n` do."""
    program = Program.trace(function, state, np.float64(0))
    of_state, flowing = {program.inputs[0]}, {program.inputs[1]}
    for op in program.ops:
        if of_state.intersection(op.inputs):
            of_state.update(op.outputs)
            if flowing.intersection(op.inputs):
                return True
        elif flowing.intersection(op.inputs) and op.name not in _ROUNDINGS:
            flowing.update(i for i in op.outputs if is_real(program, i))
    return False


class Timeline:
    """A splitter of time into stretches on which a function is smooth. A stretch is a row: [first time, last time]."""

    def __init__(self, function: OfTime, what: str) -> None:
        self._function, self._what = function, what
        self._switching = jax.jit(jax.vmap(self._may_switch, (None, 0)))
        self._rough = jax.jit(jax.vmap(self._is_rough, (None, 0, None)))
        self._largest = jax.jit(lambda states, times: jnp.nanmax(abs(self._samples(states, times)), 0))

    def pieces(self, states: np.ndarray, first: float, last: float) -> np.ndarray:
        """The stretches between the function's jumps and corners. Each begins within rounding of the previous end."""
        with bounding(self._what):
            _, switches = self._halve(np.array([[first, last]]), functools.partial(self._switching, states))
        return np.concatenate([[first], switches.ravel(), [last]]).reshape(-1, 2)

    def cells(self, states: np.ndarray, first: float, last: float) -> np.ndarray:
        """The `pieces`, subdivided until a few samples in each capture how the function varies there."""
        pieces = self.pieces(states, first, last)
        with bounding(self._what):
            sizes = self._largest(states, np.linspace(first, last, 65))
            cells = np.concatenate(self._halve(pieces, lambda batch: self._rough(states, batch, sizes)))
        return cells[cells[:, 0].argsort()]

    def _halve(self, left: np.ndarray, fails: Callable[[np.ndarray], jax.Array]) -> tuple[np.ndarray, np.ndarray]:
        """Bisect the stretches that fail a test. Return those that pass and, sorted, those too narrow to halve."""
        passed, stuck, narrowest = [], [], _NARROWEST * left.max()
        while len(left):
            batches = (np.resize(left[start : start + _BATCH], (_BATCH, 2)) for start in range(0, len(left), _BATCH))
            failed = np.concatenate([fails(batch) for batch in batches])[: len(left)]
            (low, high), middle = left.T, left.mean(1)
            halved = failed & (low < middle) & (middle < high) & (high - low > narrowest)
            passed.append(left[~failed])
            stuck.append(left[failed & ~halved])
            left = np.concatenate([np.c_[low, middle][halved], np.c_[middle, high][halved]])
            if len(left) + sum(map(len, stuck)) > MAX_STRETCHES:
                raise InputError(f"{self._what} changes too often for exact.chain: over {MAX_STRETCHES // 2:,} times.")
        return np.concatenate(passed), np.unique(np.concatenate(stuck), axis=0)

    def _signals(self, states: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Two vectors of the intermediate values that depend on time: the piecewise constant, and the nonlinear."""
        steps, curves = list[Real](), list[Real]()

        def watch(jaxpr: Traced, arguments: Sequence[Real], moving: Sequence[bool]) -> list[jax.Array]:
            program = Program(jaxpr, inline=frozenset())
            timed = set(itertools.compress(program.inputs, moving))

            def apply(op: Op, operands: Sequence[Real]) -> list[jax.Array]:
                if not any(reads := [variable in timed for variable in op.inputs]):
                    return op.apply(operands)
                timed.update(op.outputs)
                if op.name in CALLS and "searchsorted" not in str(op.equation.params.get("name")):  # bounded whole
                    return watch(jaxprs_of(op.equation)[0], operands, reads)
                results = op.apply(operands)
                for variable, result in zip(op.outputs, results, strict=True):
                    if op.name in _ROUNDINGS or not is_real(program, variable):
                        steps.append(result)
                    elif sides := _sides(op.name, [jnp.asarray(operand) for operand in operands]):
                        steps.extend(sides)
                    elif op.name not in _ARITHMETIC:
                        curves.append(result)
                return results

            return program.evaluate(arguments, apply)

        watch(jax.make_jaxpr(functools.partial(self._function, states))(time), [time], [True])
        return _joined(steps), _joined(curves)

    def _may_switch(self, states: jax.Array, stretch: jax.Array) -> jax.Array:
        ((low, high),) = enclose(lambda time: self._signals(states, time)[0], *stretch)
        return (abs(high - low) > 0).any()

    def _samples(self, states: jax.Array, times: jax.Array) -> jax.Array:
        samples = jax.vmap(lambda time: self._signals(states, time)[1])(times)
        return jnp.where(jnp.isfinite(samples), samples, jnp.nan)

    def _is_rough(self, states: jax.Array, stretch: jax.Array, sizes: jax.Array) -> jax.Array:
        first, last = stretch
        ((low, high),) = enclose(lambda time: self._signals(states, time)[1], first, last)
        samples = self._samples(states, jnp.minimum(first + (last - first) * _NODES, last))
        spread, size = jnp.ptp(samples, axis=0), abs(samples).max(0)
        negligible = 1e-13 * jnp.maximum(jnp.fmin(sizes, 1), size) + 1e-30
        hides = high - low > 4 * spread + 0.01 * size + negligible  # the bounds are loose, as those of t / (1 + t) are
        return (hides | (abs(_WIGGLES @ samples).sum(0) > 1e-3 * spread + negligible)).any()


def _sides(operation: str, operands: Sequence[jax.Array]) -> list[jax.Array]:
    """The values that tell which branch a piecewise operation is on, such as `a > b` for max(a, b)."""
    match operation, operands:
        case "max" | "min", [a, b]:
            return [a > b]
        case "abs", [x]:
            return [x > 0]
        case "clamp", [low, x, high]:
            return [x > low, x > high]
        case "rem", [x, divisor]:
            return [jnp.floor(x / divisor)]
    return []


def _joined(arrays: Sequence[Real]) -> jax.Array:
    return jnp.concatenate([jnp.zeros(1), *(jnp.ravel(array).astype(float) for array in arrays)])

"""Random programs of nested loops and branches over arrays, on which the compiler must give XLA's numbers.

`python -m studies.programs [COUNT [FIRST]]` runs the programs of COUNT seeds, and names each seed that differs. The
idea is that of Csmith (Yang, Chen, Eide and Regehr, 2011).

A program is a list of statements. Each adds to a pool of arrays, which are all of one shape, so that any of them can be
swapped for, repeated as or written into any other. Only whole numbers decide branches and trip counts, and no statement
magnifies a small change by much. Rounding therefore stays small, and a real difference stands out from it.
"""

import contextlib
import functools
import multiprocessing
import random
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsens.compiler import machine
from jaxsens.compiler.arrays import SMALL
from studies.compiled import AXIS, LANES, Both

SHAPES = [(3,), (SMALL,), (2, SMALL // 2), *[(SMALL + 1,)] * 2, *[(12,)] * 3, (3, 3), (2, 9), (10, 2), (37,)]
DERIVATIVES = ["none", "none", "none", "forward", "reverse"]
DEEPEST = 3
XLA_IS_WRONG = "the compiler agrees with JAX run one operation at a time, and XLA does not"


class Pool(NamedTuple):
    """The values that a statement can read, the newest last."""

    arrays: list[jax.Array]
    counts: list[jax.Array]  # whole numbers, zero or more


Statement = Callable[[Pool], list[jax.Array]]
Block = Callable[[Pool], list[jax.Array]]


def _first(a: jax.Array) -> jax.Array:
    return a.ravel()[0]


# Each takes two arrays and a count. Between them they read, write, and only rename memory.
OPERATIONS: list[Callable[[jax.Array, jax.Array, jax.Array], jax.Array]] = [
    lambda a, b, i: -a,
    lambda a, b, i: 0.5 * a + 0.25 * b,
    lambda a, b, i: jnp.tanh(a) * jnp.cos(b),
    lambda a, b, i: a + i % 3,
    lambda a, b, i: jnp.zeros_like(a),
    lambda a, b, i: np.cos(np.arange(a.size)).reshape(a.shape) + jnp.zeros(()),
    lambda a, b, i: jnp.full_like(a, _first(b)),
    lambda a, b, i: a[::-1],
    lambda a, b, i: (a + b[::-1]) / 2,
    lambda a, b, i: a.reshape(a.shape[::-1]).T,
    lambda a, b, i: a.ravel().at[1].mul(0.5).reshape(a.shape),
    lambda a, b, i: jnp.roll(a, 1),
    lambda a, b, i: jnp.roll(a, i, 0),
    lambda a, b, i: 0.5 * a + 0.25 * (jnp.roll(a, 1) + jnp.roll(a, -1)),
    lambda a, b, i: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b, i: (a - b.mean()) / 2,
    lambda a, b, i: jnp.cumsum(a, -1) / a.shape[-1],
    lambda a, b, i: (jnp.vdot(jnp.sin(a), jnp.cos(b)) / a.size + a) / 2,
    lambda a, b, i: jnp.where(i % 2 == 0, a, b),
    lambda a, b, i: jnp.where(lax.broadcasted_iota(i.dtype, a.shape, 0) < i % len(a), a, b),
    lambda a, b, i: a[(np.arange(len(a)) * 2 + i) % len(a)],
    lambda a, b, i: a.at[0].set(b[-1]),
    lambda a, b, i: a.at[i % len(a)].set(b[0]),
    lambda a, b, i: a.at[i % len(a)].add(jnp.sin(a[(i + 1) % len(a)]) / 16),
    lambda a, b, i: a.at[i].set(1.0),  # it may lie outside, and is then dropped
    lambda a, b, i: a.at[(np.arange(len(a)) * i) % len(a)].add(b / 16 / len(a)),
    lambda a, b, i: lax.dynamic_update_slice_in_dim(a, b[:2], i % len(a), 0),
    lambda a, b, i: lax.dynamic_update_slice_in_dim(a, a[1:], i % 2, 0),
    lambda a, b, i: lax.dynamic_update_slice_in_dim(a, b, i, 0),
]
# These join the lanes, so they may stand only where all lanes are sure to come.
ACROSS_LANES: list[Callable[[jax.Array, jax.Array, jax.Array], jax.Array]] = [
    lambda a, b, i: lax.psum(a, AXIS) / LANES,
    lambda a, b, i: lax.all_gather(a, AXIS)[i % LANES],
]


class Generator:
    """Every choice is made before anything is traced, since JAX may trace the body of a loop several times."""

    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.shape, self.derivative = self.random.choice(SHAPES), self.random.choice(DERIVATIVES)
        self.by_lane = [self.random.random() < 0.6 for _ in range(5)]  # three arrays and two counts
        self.flag_registers = self.random.random() < 0.5
        self.body = self.block(results=3, depth=0, all_lanes=self.derivative != "reverse")

    def __call__(self, x: jax.Array, y: jax.Array, z: jax.Array, i: jax.Array, j: jax.Array) -> object:
        def program(*arrays: jax.Array) -> list[jax.Array]:
            return self.body(Pool(list(arrays), [i, j]))

        if self.derivative == "forward":
            return jax.jvp(program, (x, y, z), (y, z, x))
        if self.derivative == "reverse":
            results, backwards = jax.vjp(program, x, y, z)
            return results, backwards([z, x, y])
        return program(x, y, z)

    def arguments(self) -> list[np.ndarray]:
        numbers = np.random.default_rng(self.random.getrandbits(32))
        found = [*numbers.normal(size=(3, LANES, *self.shape)), *numbers.integers(0, 12, (2, LANES))]
        return [x if flag else x[0] for x, flag in zip(found, self.by_lane, strict=True)]

    def picker(self, part: str = "arrays") -> Callable[[Pool], jax.Array]:
        """Mostly a recent value, so that statements build on each other."""
        back = int(self.random.expovariate(0.7))
        return lambda pool: (values := getattr(pool, part))[-1 - back % len(values)]

    def several(self, count: int) -> Block:
        """Mostly the newest, in any order. Otherwise one array may come more than once."""
        if self.random.random() < 0.75:
            order = self.random.sample(range(count), count)
            return lambda pool: [pool.arrays[-1 - back] for back in order]
        pickers = [self.picker() for _ in range(count)]
        return lambda pool: [pick(pool) for pick in pickers]

    def block(self, results: int, depth: int, all_lanes: bool) -> Block:
        count = self.random.randint(1, 3)
        nesting = 0.0 if depth == DEEPEST else [0.8, 0.5, 0.2][depth]
        statements = [
            self.control(depth + 1, all_lanes) if self.random.random() < nesting else self.operation(all_lanes)
            for _ in range(count)
        ]
        chosen, overwrites = self.several(results), self.random.random() < 0.7
        orders = [self.random.sample(range(1, results + 1), results) for _ in statements]

        def run(pool: Pool) -> list[jax.Array]:
            arrays = pool.arrays
            for statement, order in zip(statements, orders, strict=True):
                arrays = [*arrays[:-results], *(arrays[-back] for back in order)]
                made = statement(Pool(arrays, pool.counts))
                # An array that leaves the pool is never read again, so the compiler may reuse its memory.
                arrays = [*arrays[: -len(made) if overwrites else None], *made]
            return chosen(Pool(arrays, pool.counts))

        return run

    def operation(self, all_lanes: bool) -> Statement:
        function = self.random.choice(OPERATIONS + ACROSS_LANES * all_lanes)
        operands = self.picker(), self.picker(), self.picker("counts")
        return lambda pool: [function(*(pick(pool) for pick in operands))]

    def control(self, depth: int, all_lanes: bool) -> Statement:
        kinds = [self.scan, self.fixed_loop, self.branch]
        if self.derivative != "reverse":  # JAX cannot reverse a loop whose length it does not know
            kinds += [self.counted_loop, self.while_loop]
        return self.random.choice(kinds)(self.random.choice([1, 1, 2, 2, 3]), depth, all_lanes)

    def fixed_loop(self, carried: int, depth: int, all_lanes: bool) -> Statement:
        start, body, turns = self.several(carried), self.block(carried, depth, all_lanes), self.random.randint(0, 4)
        return lambda pool: lax.fori_loop(0, turns, lambda turn, now: body(_with(pool, now, turn)), start(pool))

    def counted_loop(self, carried: int, depth: int, all_lanes: bool) -> Statement:
        """Its trip count differs by lane wherever its count does."""
        start, body, count = self.several(carried), self.block(carried, depth, False), self.picker("counts")
        return lambda pool: lax.fori_loop(
            0, count(pool) % 4, lambda turn, now: body(_with(pool, now, turn)), start(pool)
        )

    def while_loop(self, carried: int, depth: int, all_lanes: bool) -> Statement:
        """It goes on while a carried array of whole numbers has one left."""
        together = all_lanes and self.random.random() < 0.5  # as the engine's own loops do, for the slowest lane
        start, body, count = self.several(carried), self.block(carried, depth, together), self.picker("counts")

        def goes_on(now: tuple[jax.Array, list[jax.Array]]) -> jax.Array:
            return lax.pmax(now[0].max(), AXIS) > 0 if together else now[0].max() > 0

        def run(pool: Pool) -> list[jax.Array]:
            def turn(now: tuple[jax.Array, list[jax.Array]]) -> tuple[jax.Array, list[jax.Array]]:
                return jnp.maximum(jnp.roll(now[0], 1) - 1, 0), body(_with(pool, now[1], now[0].sum()))

            left = np.arange(np.prod(self.shape)) % 2 * (count(pool) % 4)
            return lax.while_loop(goes_on, turn, (left, start(pool)))[1]

        return run

    def scan(self, carried: int, depth: int, all_lanes: bool) -> Statement:
        """Over a stack of arrays or over the rows of one, keeping a result from each turn."""
        start, body = self.several(carried), self.block(carried + 1, depth, all_lanes)
        over_rows = self.shape[0] <= 12 and depth == 1 and self.random.random() < 0.4
        scanned, reverse = self.several(self.random.randint(1, 3)), self.random.random() < 0.3
        wrapped = jax.checkpoint if self.random.random() < 0.3 else lambda function: function

        def run(pool: Pool) -> list[jax.Array]:
            def turn(now: list[jax.Array], given: tuple[jax.Array, jax.Array]) -> tuple[list[jax.Array], jax.Array]:
                *following, kept = body(_with(pool, [jnp.broadcast_to(given[0], self.shape), *now], given[1]))
                return following, kept[0] if over_rows else kept

            rows = scanned(pool)[0] if over_rows else jnp.stack(scanned(pool))
            last, kept = lax.scan(wrapped(turn), start(pool), (rows, np.arange(len(rows))), reverse=reverse)
            return [kept if over_rows else kept.mean(0), *last]

        return run

    def branch(self, results: int, depth: int, all_lanes: bool) -> Statement:
        cases = [self.block(results, depth, False) for _ in range(self.random.randint(2, 3))]
        count = self.picker("counts")
        return lambda pool: lax.switch(count(pool) % len(cases), cases, pool)


def _with(pool: Pool, arrays: Sequence[jax.Array], count: jax.Array) -> Pool:
    return Pool([*pool.arrays, *arrays], [*pool.counts, count])


@functools.cache
def quick_xla() -> dict[str, object]:
    """The reference runs once, so its own speed is of no account. These options cut its compiling to a quarter."""
    options = {"xla_backend_optimization_level": 0}
    with contextlib.suppress(RuntimeError):  # newer versions lack the second
        jax.jit(jnp.negative, compiler_options={"xla_cpu_use_fusion_emitters": False})(1.0)
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def difference(seed: int) -> str | None:
    """How the two compilers differ on this seed's program, if they do.

    XLA has faults of its own. So where they differ, JAX runs the program one operation at a time, to tell who is right.
    """
    program = Generator(seed)
    arguments = program.arguments()
    try:
        with mock.patch.object(machine, "has_flag_registers", lambda: program.flag_registers):
            both = Both(program, arguments, program.by_lane, quick_xla())
        with contextlib.suppress(AssertionError):
            return both.assert_same(*arguments, ulps=1e6, absolute=1e6)
        with jax.enable_x64(), jax.disable_jit():
            both.assert_same(*map(jnp.asarray, arguments), ulps=1e6, absolute=1e6)
    except Exception as error:
        return f"seed {seed}: {type(error).__name__}: {' '.join(str(error).split())[:200]}"
    return f"seed {seed}: {XLA_IS_WRONG}"


def main() -> int:
    count, first = [*map(int, sys.argv[1:]), *[5000, 0][len(sys.argv) - 1 :]]
    differences = []
    # JAX keeps what it has compiled, so the processes are renewed now and then.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=10) as pool:
        for found in filter(None, pool.imap_unordered(difference, range(first, first + count), chunksize=25)):
            differences.append(found)
            print(found, flush=True)
    ours = sum(XLA_IS_WRONG not in found for found in differences)
    print(f"Of {count:,} programs, the compiler gets {ours} wrong, and XLA {len(differences) - ours}.")
    return int(ours > 0)


if __name__ == "__main__":
    sys.exit(main())

"""Random simulators in plain JAX, whose means and derivatives must agree with plain Monte Carlo of the same function.

`python -m studies.generated_functions [COUNT [FIRST]]` runs the functions of COUNT seeds. A function is a list of
statements, each of which changes one number with a key of its own. They draw from every sampler, in loops and branches
of every kind. One function in eight uses some key twice, and may be refused. The exit status is 1 if any is wrong.
"""

import math
import multiprocessing
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax import random as jr

import jaxsens as js

PARAMS = {"a": 0.6, "b": 1.5}
METHODS = ["auto"] * 4 + ["ipa", "lr", "wd", "spa", "fd"]
SIGMAS, STEP, SAMPLES, DEEPEST = 4.5, 0.05, 100_000, 2
PLAIN_BATCH, PLAIN_SECONDS = 2000, 5
CURVATURE = 0.01  # of a derivative, for the bias of the differences
AGREES, WARNED, REFUSED, WRONG = "agrees", "warned", "refused", "wrong"

Params = Mapping[str, jax.Array]
Statement = Callable[[Params, jax.Array, jax.Array], jax.Array]  # of the parameters, a key and the number


def _chance(p: Params, x: jax.Array) -> jax.Array:
    return jax.nn.sigmoid(p["a"] + x / 2)


def _weights(p: Params, x: jax.Array) -> jax.Array:
    return jnp.array([p["a"], _chance(p, x), p["b"]])


# Each gives an array of the shape that it is asked for, with a spread of about one.
SAMPLERS: dict[str, Callable[[Params, jax.Array, jax.Array, tuple[int, ...]], jax.Array]] = {
    "uniform": lambda p, key, x, shape: jr.uniform(key, shape, minval=-p["a"], maxval=p["b"]),
    "normal": lambda p, key, x, shape: p["a"] + _chance(p, x) * jr.normal(key, shape),
    "exponential": lambda p, key, x, shape: jr.exponential(key, shape) / p["b"],
    "by hand": lambda p, key, x, shape: -p["a"] * jnp.log(1 - jr.uniform(key, shape)),
    "gamma": lambda p, key, x, shape: jr.gamma(key, p["b"], shape) * p["a"],
    "beta": lambda p, key, x, shape: 2 * jr.beta(key, p["a"], p["b"], shape),
    "lognormal": lambda p, key, x, shape: jr.lognormal(key, p["a"] / 2, shape),
    "t": lambda p, key, x, shape: jnp.tanh(jr.t(key, 3 * p["b"], shape)) ** 2,
    "laplace": lambda p, key, x, shape: p["a"] * abs(jr.laplace(key, shape)),
    "bernoulli": lambda p, key, x, shape: 2.0 * jr.bernoulli(key, _chance(p, x), shape),
    "threshold": lambda p, key, x, shape: 2.0 * (p["b"] * jr.uniform(key, shape) >= _chance(p, x)),
    "binomial": lambda p, key, x, shape: jr.binomial(key, 3, _chance(p, x), shape) - 1,
    "poisson": lambda p, key, x, shape: 1.0 * jr.poisson(key, p["b"] * _chance(p, x), shape),
    "geometric": lambda p, key, x, shape: jr.geometric(key, p["a"], shape) - 1.0,
    "categorical": lambda p, key, x, shape: 1.0 * jr.categorical(key, _weights(p, x), shape=shape),
    "choice": lambda p, key, x, shape: jr.choice(key, jnp.array([2.0, -1.0, 0.5]), shape, p=_weights(p, x)),
    "randint": lambda p, key, x, shape: p["a"] * jr.randint(key, shape, -1, 3),
    "permutation": lambda p, key, x, shape: jnp.full(shape, jr.permutation(key, _weights(p, x))[1]),
    "multivariate": lambda p, key, x, shape: jr.multivariate_normal(
        key, jnp.array([p["a"], 1.0]), jnp.array([[p["b"], 0.5], [0.5, 1.0]]), shape
    ).prod(-1),
    "comparison": lambda p, key, x, shape: 2.0 * (x + jr.normal(key, shape) > p["a"]),
}
SUMMARIES: dict[str, Callable[[jax.Array], jax.Array]] = {
    "mean": jnp.mean,
    "max": jnp.max,
    "last": lambda path: path[-1],
    "first": lambda path: path[0],
    "later": lambda path: jnp.mean(jnp.sin(path[1:])),
    "discounted": lambda path: 0.5 ** jnp.arange(1.0, 1 + len(path)) @ path,
    "variance": jnp.var,
    "changes": lambda path: abs(jnp.diff(path)).mean(),
}
LOOPS = ["carried key", "split first", "folded in", "noise first", "indexed noise", "indexed keys", "while"]


def _mixed(x: jax.Array, y: jax.Array) -> jax.Array:
    return 0.6 * x + jnp.tanh(y / 2) + 0.1 * jnp.sin(x * y) - 0.3


class Generator:
    """Makes statements, and says in `words` what they are."""

    def __init__(self, seed: int) -> None:
        self.random, self.words = random.Random(seed), list[str]()
        self.reuses_left = int(self.random.random() < 1 / 8)
        self.has_reuse = False

    def _pick(self, options: list[str]) -> str:
        self.words.append(self.random.choice(options))
        return self.words[-1]

    def _reuses(self) -> bool:
        """Whether to make the mistake here."""
        if is_now := bool(self.reuses_left and self.random.random() < 0.5):
            self.reuses_left, self.has_reuse = 0, True
            self.words.append("REUSED")
        return is_now

    def block(self, depth: int) -> Statement:
        self.words.append("(")
        statements = [self.statement(depth) for _ in range(self.random.randint(1, 3 - min(depth, 2)))]
        places = [0] * len(statements) if len(statements) > 1 and self._reuses() else range(len(statements))
        folds = self.random.random() < 0.3
        self.words.append(")")

        def run(p: Params, key: jax.Array, x: jax.Array) -> jax.Array:
            for place, statement in zip(places, statements, strict=True):
                x = statement(p, jr.fold_in(key, place) if folds else jr.split(key, len(statements))[place], x)
            return x

        return run

    def statement(self, depth: int) -> Statement:
        kind = self._pick(["draw"] * (1 + depth) + ["loop", "loop", "cond", "vmap", "jit"] * (depth < DEEPEST))
        if kind == "draw":
            sampler, shape = SAMPLERS[self._pick(list(SAMPLERS))], self.random.choice([(), (), (2,), (2, 3)])
            return lambda p, key, x: _mixed(x, sampler(p, key, x, shape).ravel()[-3:].mean())
        if kind == "loop":
            return self.loop(depth)
        body = self.block(depth + 1)
        if kind == "jit":
            return jax.jit(body)
        if kind == "vmap":
            reuses = self._reuses()
            mapped = jax.vmap(body, (None, None if reuses else 0, 0))
            return lambda p, key, x: mapped(p, key if reuses else jr.split(key), x + jnp.array([0.0, 0.5])).prod()
        other = self.block(depth + 1)

        def branch(p: Params, key: jax.Array, x: jax.Array) -> jax.Array:
            coin, key = jr.split(key)
            return lax.cond(jr.bernoulli(coin, _chance(p, x)), body, other, p, key, x)

        return branch

    def loop(self, depth: int) -> Statement:
        kind, length = self._pick(LOOPS), self.random.choice([2, 3, 5] + [17, 70] * (depth == 0))
        summary, reverse = SUMMARIES[self._pick(list(SUMMARIES))], self.random.random() < 0.2
        sampler = SAMPLERS[self._pick(list(SAMPLERS))] if "noise" in kind else SAMPLERS["normal"]
        is_plain = "noise" in kind and self.random.random() < 0.5
        body = (lambda p, key, x: x) if is_plain else self.block(depth + 1)
        reuses = not is_plain and self._reuses()

        def scanned(p: Params, key: jax.Array, x: jax.Array) -> jax.Array:
            key, other = jr.split(key)
            keys, noise = jr.split(key, length), sampler(p, other, x, (length, 2))

            def turn(carry: tuple[jax.Array, jax.Array], row: tuple[jax.Array, ...]) -> object:
                (x, carried), (i, own, z) = carry, row
                following, split = jr.split(carried)
                own = {"carried key": split, "folded in": jr.fold_in(key, i), "indexed keys": keys[i]}.get(kind, own)
                x = body(p, key if reuses else own, x)
                x = _mixed(x, z[0] * z[1]) if kind == "noise first" else x
                x = _mixed(x, noise[i, 1]) if kind == "indexed noise" else x
                return (x, following), x

            (x, _), path = lax.scan(turn, (x, key), (jnp.arange(length), keys, noise), reverse=reverse)
            return _mixed(x, summary(path))

        def until(p: Params, key: jax.Array, x: jax.Array) -> jax.Array:
            def turn(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
                time, x, key = carry
                following, gap, own = jr.split(key, 3)
                return time + jr.exponential(gap) / p["b"], body(p, gap if reuses else own, x), following

            key, first = jr.split(key)
            return lax.while_loop(lambda carry: carry[0] < 1, turn, (jr.exponential(first) * p["a"], x, key))[1]

        return until if kind == "while" else scanned


class Outcome(NamedTuple):
    seed: int
    verdict: str
    has_reuse: bool
    remark: str


def plain_monte_carlo(function: Callable[..., jax.Array], samples: int) -> dict[str | None, tuple[float, float]]:
    """The mean and its central differences on common random numbers, each with its standard error.

    JAX's rejection samplers are slow under `vmap`, so a function with many of them gets fewer samples.
    """
    many, batches, deadline = jax.jit(jax.vmap(function, (None, 0))), [], math.inf

    def batch(keys: jax.Array) -> list[np.ndarray]:
        def at(name: str, side: int) -> np.ndarray:
            return np.asarray(many(PARAMS | {name: PARAMS[name] * (1 + side * STEP)}, keys), float)

        return [at("a", 0), *((at(name, 1) - at(name, -1)) / (2 * STEP * PARAMS[name]) for name in PARAMS)]

    for keys in jr.split(jr.key(0), (samples // PLAIN_BATCH, PLAIN_BATCH)):
        batches.append(batch(keys))
        if time.perf_counter() > (deadline := min(deadline, time.perf_counter() + PLAIN_SECONDS)):
            break
    columns = zip([None, *PARAMS], np.concatenate(batches, 1), strict=True)
    return {name: (values.mean(), values.std() / np.sqrt(len(values))) for name, values in columns}


def check(seed: int, samples: int = SAMPLES) -> Outcome:
    generator = Generator(seed)
    block, method = generator.block(0), generator.random.choice(METHODS)

    def function(p: Params, key: jax.Array) -> jax.Array:
        return block(p, key, jnp.asarray(p["a"] / 2))

    def outcome(verdict: str, remark: str) -> Outcome:
        return Outcome(seed, verdict, generator.has_reuse, f"{method}: {' '.join(generator.words)}: {remark}")

    try:
        result = js.estimate(function, PARAMS, method=method, samples=samples, max_seconds=5, progress=False)
    except js.JaxsensError as error:
        is_expected = isinstance(error, js.MethodError) and method != "auto" and "failed the audit" not in str(error)
        return outcome(REFUSED if is_expected or (generator.has_reuse and "key" in str(error)) else WRONG, str(error))
    wanted, texts, misses = plain_monte_carlo(function, samples), list[str](), False
    for row in result.rows:
        mean, stderr = wanted[row.wrt]
        slack = (CURVATURE if row.wrt else 1e-5) * abs(mean) + 1e-5
        misses |= not abs(row.estimate - mean) <= SIGMAS * np.hypot(row.stderr, stderr) + slack
        texts.append(
            f"{row.label} by {row.method} {row.estimate:.4g} ± {row.stderr:.2g}, plain {mean:.4g} ± {stderr:.2g}"
        )
    alarms = [note for note in result.notes if "failed the audit" in note]
    return outcome(
        WARNED if result.warnings else WRONG if misses else AGREES, "; ".join([*texts, *result.warnings, *alarms])
    )


def main(count: int = 200, first: int = 0) -> int:
    verdicts = Counter[tuple[str, bool]]()
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=20) as pool:
        for outcome in pool.imap_unordered(check, range(first, first + count)):
            verdicts[outcome.verdict, outcome.has_reuse] += 1
            if outcome.verdict in (WRONG, WARNED) or "failed the audit" in outcome.remark:
                print(f"seed {outcome.seed}, {outcome.verdict}. {outcome.remark}", flush=True)
    print("| Functions | Agrees | Warned | Refused | Wrong |\n|---|---:|---:|---:|---:|")
    for title, has_reuse in (("Sound keys", False), ("A key used twice", True)):
        counts = (verdicts[verdict, has_reuse] for verdict in (AGREES, WARNED, REFUSED, WRONG))
        print(f"| {title} | {' | '.join(map(str, counts))} |")
    return int(any(verdict == WRONG for verdict, _ in verdicts))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

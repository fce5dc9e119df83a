"""A simulator in plain JAX, given to `estimate` as it is, against the same function under `jit(vmap(grad))`."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import ours, race, table
from benchmarks.footprint import peak_megabytes
from benchmarks.peers.outcome import Outcome
from benchmarks.ratios import Ratio

PARAMS, CUSTOMERS, SAMPLES = {"lam": 0.8, "mu": 1.0}, 50, 2_000_000
PLAIN_BATCH = 2**16  # the fastest here of 2**12 to 2**20; from 2**14 on they are within 15% of one another
_LONG_PATH = """
import jax, jaxsens as js
def walk(p, key):
    def step(x, row):
        x = p * x + row[0] * jax.random.exponential(row[1])
        return x, x
    first, second = jax.random.split(key)
    rows = jax.random.normal(first, ({steps},)), jax.random.split(second, {steps})
    return (jax.lax.scan(step, 0.0, rows)[1] ** 2).mean()
js.estimate(walk, 0.5, samples=256, progress=False)
"""


def lindley(params: Any, key: jax.Array) -> jax.Array:
    def step(carry: Any, _: None) -> Any:
        wait, key = carry
        key, first, second = jax.random.split(key, 3)
        change = jax.random.exponential(first) / params["mu"] - jax.random.exponential(second) / params["lam"]
        return (jnp.maximum(wait + change, 0), key), None

    return jax.lax.scan(step, (0.0, key), length=CUSTOMERS)[0][0]


@jax.jit
def _plain_sums(params: Any, key: jax.Array) -> jax.Array:
    values, slopes = jax.vmap(jax.value_and_grad(lindley), (None, 0))(params, jax.random.split(key, PLAIN_BATCH))
    columns = jnp.stack([values, slopes["lam"], slopes["mu"]])
    return jnp.stack([columns.mean(1), (columns**2).mean(1)])


def plain(seed: int) -> Outcome:
    keys, started = jax.random.split(jax.random.key(seed), 32), time.perf_counter()
    means, squares = np.mean(jax.block_until_ready([_plain_sums(PARAMS, key) for key in keys]), 0)
    seconds, samples, names = time.perf_counter() - started, len(keys) * PLAIN_BATCH, ("value", "lam", "mu")
    stderrs = np.sqrt((squares - means**2) / samples)
    estimates, errors = (dict(zip(names, column, strict=True)) for column in (means, stderrs))
    return Outcome(estimates, errors, samples, seconds, samples * CUSTOMERS)


def wait_after(customers: int, lam: float, mu: float) -> float:
    """The mean wait of the next customer, from the law of the number that each arrival finds."""
    found, served = np.eye(customers + 2)[0], mu / (lam + mu)
    for _ in range(customers):
        there, found = np.roll(found, 1), np.zeros(customers + 2)
        for number, chance in enumerate(there):
            found[1 : number + 1] += chance * served ** np.arange(number - 1, -1, -1) * (1 - served)
            found[0] += chance * served**number
    return float(found @ np.arange(customers + 2) / mu)


def plain_function() -> Iterator[Ratio]:
    def moved(name: str, by: float) -> float:
        return wait_after(CUSTOMERS, **PARAMS | {name: PARAMS[name] + by})

    exact = {"value": moved("lam", 0)} | {name: (moved(name, 1e-5) - moved(name, -1e-5)) / 2e-5 for name in PARAMS}
    found = race(
        {
            "estimate": (ours(lindley, PARAMS, "samples", samples=SAMPLES), exact),
            "jit(vmap(value_and_grad))": (plain, exact),
        }
    )
    rows = [(name, outcome.rate * CUSTOMERS / 1e6) for name, outcome in found.items()]
    table("Lindley's recursion as a plain function", "Contestant | Million customers a second", rows)
    own, jitted = (outcome.rate for outcome in found.values())
    yield Ratio("A plain function by `estimate`, against `jit(vmap(value_and_grad))`", own / jitted, 7, 15)
    peaks = {steps: peak_megabytes(_LONG_PATH.format(steps=steps)) for steps in (100_000, 1_000_000)}
    table("Peak memory: a function that draws its noise and splits its keys first", "Steps | MB", peaks.items())
    yield Ratio("Its peak memory at ten times the steps", peaks[1_000_000] / peaks[100_000], 1.2, 1, False)

"""Hedging a call with a neural policy (Buehler, Gonon, Teichmann and Wood, 2019), in plain JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

DATES, VOLATILITY, LEVEL = 30, 0.2, 0.95
STEP = VOLATILITY / np.sqrt(365)  # of the log price, in a day


def initial_weights(width: int) -> dict[str, Any]:
    """Two hidden layers, which read the log price, the date and the position."""
    rng, sizes = np.random.default_rng(0), [3, width, width, 1]
    weights = {f"w{i}": rng.normal(size=sizes[i : i + 2]) / np.sqrt(sizes[i]) for i in range(3)}
    return jax.tree.map(jnp.float32, weights | {f"b{i}": np.zeros(sizes[i + 1]) for i in range(3)})


def trade(weights: Any, state: Any, normal: Any) -> tuple[Any, Any]:
    """One date of one path, and the loss if the option were to end now."""
    log_price, date, position, gains = state
    hidden = jnp.tanh(jnp.stack([10 * log_price, date / DATES, position]) @ weights["w0"] + weights["b0"])
    hidden = jnp.tanh(hidden @ weights["w1"] + weights["b1"])
    position = (hidden @ weights["w2"] + weights["b2"])[0]
    following = log_price + float(STEP) * normal - float(STEP**2 / 2)
    gains += position * (jnp.exp(following) - jnp.exp(log_price))
    return (following, date + 1, position, gains), jnp.maximum(jnp.exp(following) - 1, 0) - gains


def losses(weights: Any, key: Any, paths: int) -> Any:
    def path(normals: Any) -> Any:
        return jax.lax.scan(lambda state, normal: trade(weights, state, normal), (0.0,) * 4, normals)[1][-1]

    return jax.vmap(path)(jax.random.normal(key, (paths, DATES)))


def squared_error(weights: Any, key: Any, paths: int) -> Any:
    return jnp.mean(losses(weights, key, paths) ** 2)


def cvar(weights: Any, key: Any, paths: int) -> Any:
    """The mean of the worst losses, in the form of Rockafellar and Uryasev (2000)."""
    loss = losses(weights, key, paths)
    threshold = jax.lax.stop_gradient(jnp.quantile(loss, LEVEL))
    return threshold + jnp.mean(jnp.maximum(loss - threshold, 0)) / (1 - LEVEL)

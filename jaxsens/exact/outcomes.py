"""Every way in which a chain's transitions can turn out, with its chance."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import gammainc, gammaln

from jaxsens.arrays import Array, Real
from jaxsens.checks import is_known
from jaxsens.distributions.base import Distribution, log_or_minus_infinity
from jaxsens.distributions.discrete import Bernoulli, Categorical, Deterministic, Empirical, Poisson
from jaxsens.errors import InputError
from jaxsens.jaxprs.marks import smooth
from jaxsens.models.ctmc.chain import CTMC, size_of
from jaxsens.models.ctmc.reading import State, in_state

MAX_OUTCOMES = 20_000
NO_ARRAYS = "exact.chain needs each state variable, and each change to it, to be one number."
Random = tuple[tuple[str, str], ...]  # the transition and the variable of each change that is drawn


class Outcomes(NamedTuple):
    """The possible outcomes of all the transitions from one state, listed along one axis."""

    transitions: np.ndarray  # the index of each outcome's transition
    chances: jax.Array  # given that transition
    sizes: dict[str, jax.Array]  # the draws that make it
    unlisted: np.ndarray  # whether it stands for the counts too large to list
    counts_needed: jax.Array  # for each transition: how many to list, for the rest to have a chance under 1e-20


def outcomes(model: CTMC, random: Random, state: State, counts: int) -> Outcomes:
    """The outcomes of every transition from `state`. A Poisson change has only its first `counts` values listed."""
    order = {name: index for index, name in enumerate(model.transitions)}
    laws = {key: in_state(model.transitions[key[0]].change[key[1]], state, 0.0) for key in random}
    listed = {key: _listed(law, counts, key[0]) for key, law in laws.items()}
    shapes = [[len(listed[key][0]) for key in random if key[0] == name] for name in order]
    if sum(map(math.prod, shapes)) > MAX_OUTCOMES:
        raise InputError(f"the random changes have over {MAX_OUTCOMES:,} outcomes, too many for exact.chain.")
    transitions = np.repeat(np.arange(len(order)), [math.prod(shape) for shape in shapes])
    chances, needed = jnp.ones(len(transitions)), jnp.zeros(len(order))
    sizes, unlisted = {}, np.zeros(len(transitions), bool)
    for key, (values, probabilities) in listed.items():
        index, law = order[key[0]], laws[key]
        places = np.flatnonzero(transitions == index)
        picks = np.indices(shapes[index])[[other for other in random if other[0] == key[0]].index(key)].ravel()
        chances = chances.at[places].set(chances[places] * jnp.asarray(probabilities)[picks])
        sizes[size_of(*key)] = jnp.zeros(len(transitions)).at[places].set(jnp.asarray(values, float)[picks])
        if isinstance(law, Poisson):
            unlisted[places] |= picks == counts
            needed = needed.at[index].max(law.rate + 10 * jnp.sqrt(law.rate) + 24)
    return Outcomes(transitions, chances, sizes, unlisted, needed)


def valid_laws(model: CTMC, random: Random, state: State) -> jax.Array:
    """For each transition, whether the laws of its changes have parameters in range."""
    valid = jnp.ones(len(model.transitions), bool)
    for name, variable in random:
        for check in in_state(model.transitions[name].change[variable], state, 0.0).checks():
            valid &= jnp.all(check.holds) | (np.array(list(model.transitions)) != name)
    return valid


def _listed(law: Distribution, counts: int, transition: str) -> tuple[Array, Array]:
    """A discrete distribution's values and probabilities. Subclasses are refused, since they may sample differently."""
    if law.noise_shape or (type(law) is Empirical and np.ndim(law.values) > 1):
        raise InputError(NO_ARRAYS)
    if type(law) is Deterministic:
        return jnp.reshape(law.value, 1), np.ones(1)
    if type(law) is Bernoulli:
        return np.arange(2), jnp.stack([1 - law.p, law.p])
    if type(law) is Categorical:
        return np.arange(len(law.probs)), law.probs / law.probs.sum()
    if type(law) is Empirical:
        plain = law.values, np.ones(len(law.values))
        values, repeats = np.unique(law.values, return_counts=True) if is_known(law.values) else plain
        return values, repeats / len(law.values)
    if type(law) is Poisson:
        return np.arange(counts + 1), _poisson(law.rate, counts)
    raise InputError(
        f"transition {transition!r} draws a change from {law.title}, whose values exact.chain cannot list. It takes "
        "Bernoulli, Categorical, Deterministic, Empirical and Poisson."
    )


def _poisson(rate: Real, counts: int) -> jax.Array:
    """Poisson probabilities of 0, ..., counts - 1, then of the tail. The first three are differentiable at rate 0."""
    first, later = jnp.exp(-rate) * jnp.array([1, rate, rate * rate / 2]), np.arange(3.0, counts)
    with smooth():
        chances = jnp.exp(later * log_or_minus_infinity(rate) - rate - gammaln(later + 1))
        return jnp.concatenate([first, chances, gammainc(float(counts), stop_gradient(rate))[None]])

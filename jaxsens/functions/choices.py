"""Recognising discrete choices that are made from continuous draws. The rules work as those of `samplers.py` do."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens.arrays import Real
from jaxsens.functions import laws
from jaxsens.functions.nodes import Block, Draw, Node, Primitive, evaluate, needed_for, reached_by
from jaxsens.functions.samplers import Chain, Rewrite, Uses
from jaxsens.functions.scaling import Coefficients
from jaxsens.jaxprs.marks import SMOOTH, continuous, smooth
from jaxsens.jaxprs.operations import LINEAR, ORDER_COMPARISONS
from jaxsens.jaxprs.program import jaxprs_of
from jaxsens.jaxprs.sites import is_in_jax

_CUT = "cut to a chance"
_LARGEST_GUMBEL = 16  # in float32


def bernoulli(uses: Uses, draw: Draw) -> Iterable[Rewrite]:
    """A uniform that is compared with a level."""
    chain = uses.chains(draw.outputs[0])[-1]
    node = uses.only_use(chain.end, *ORDER_COMPARISONS)
    if draw.family.name != "uniform" or node is None or not uses.keeps_shape(node, chain.end):
        return
    # Each comparison is written as gap < 0, or as the opposite of that.
    is_first, is_strict = node.inputs[0] == chain.end, node.name in ("lt", "gt")
    scaling, operands = chain.scaling.then("sub", None), (*chain.operands, node.inputs[is_first])
    scaling = scaling if (node.name in ("lt", "ge")) == is_first else scaling.then("mul", -1.0)

    def chance(*values: jax.Array) -> jax.Array:
        with continuous(), jax.named_scope(_CUT):
            root = _root(scaling.coefficients(values))
            return jnp.where(root >= 0, jnp.where(root <= 1, root, 1), 0)  # it keeps its slope at both ends

    def outcome(is_below: jax.Array, *values: jax.Array) -> jax.Array:
        _, times, over = gap = scaling.coefficients(values)
        with continuous():
            if (is_opposite := (times * over < 0) == is_strict) is False and is_strict:
                return is_below
            sides = chain.scaling.apply(jnp.asarray(0.5, values[-1].dtype), values[:-1]), values[-1]
            is_settled = jnp.isnan(_root(gap)) | (times == 0) | (over == 0)  # whatever the uniform is
            return jnp.where(is_settled, node.apply(sides if is_first else sides[::-1])[0], is_below ^ is_opposite)

    p = uses.variables.traced(chance, operands, node, nodes := list[Node]())
    yield uses.rewrite(node, nodes, outcome, uses.draw(laws.BERNOULLI, node, nodes, p), *operands)


def _root(gap: Coefficients) -> Real:
    """The uniform at which the gap is zero; 0 where it has no slope."""
    shift, times, over = gap
    if isinstance(times, float):
        return shift * (-over / times)
    return jnp.where(times == 0, 0, -shift * over / jnp.where(times == 0, 1, times))


def with_smooth_chances(block: Block) -> Block:
    """A chance is cut off at 0 and 1. That is a kink only where continuous noise can carry it across."""
    draws = [node for node in block.walk() if isinstance(node, Draw) and not node.family.is_discrete]
    noisy = reached_by(block, [draw.outputs[0] for draw in draws])

    def marked(node: Node) -> Node:
        is_smooth = isinstance(node, Primitive) and _CUT in node.source.scope and noisy.isdisjoint(node.outputs)
        return replace(node, source=node.source._replace(scope=f"{node.source.scope}/{SMOOTH}")) if is_smooth else node

    def changed(block: Block) -> Block:
        return Block(tuple(map(marked, block.nodes)), block.results).with_inner(changed)

    return changed(block)


def geometric(uses: Uses, draw: Draw) -> Iterable[Rewrite]:
    """JAX rounds down an exponential of rate -log(1 - p)."""
    chain = uses.chains(draw.outputs[0])[-1]
    node = uses.only_use(chain.end, "floor")
    if draw.family is not laws.EXPONENTIAL or not node or chain.has_shift or "<_geometric>" not in node.source.scope:
        return

    def chance(*values: jax.Array) -> jax.Array:
        _, times, over = chain.scaling.coefficients(values)
        return -jnp.expm1(-over / times)

    p = uses.variables.traced(chance, chain.operands, node, nodes := list[Node]())
    yield uses.rewrite(node, nodes, lambda trials: trials - 1, uses.draw(laws.GEOMETRIC, node, nodes, p))


def gumbel_maximum(uses: Uses, draw: Draw) -> Iterable[Rewrite]:
    """The largest of logits - log(E), for exponentials E, is a draw from the softmax of the logits."""
    before = uses.chains(draw.outputs[0])[-1]
    if draw.family is not laws.EXPONENTIAL or not (log := uses.only_use(before.end, "log")):
        return
    chain = uses.chains(log.outputs[0])[-1]
    node = uses.only_use(chain.end, "argmax", "argmin")
    has_fixed_scale = all(number is not None or name in ("add", "sub") for name, number in chain.scaling.steps)
    if not (node and has_fixed_scale) or before.operands or before.has_shift or before.scaling.apply(1.0, ()) <= 0:
        return
    _, times, over = chain.scaling.coefficients([0.0] * len(chain.operands))
    if (times / over < 0) != (node.name == "argmax"):
        return
    (axis,), shape = node.params["axes"], uses.variables.shape(chain.end)
    nodes = list[Node]()
    operands = [unbroadcast(uses, i, node, nodes) for i in chain.operands]
    weights = _weights_behind(uses, chain, node, nodes)

    def probs(*values: jax.Array) -> jax.Array:
        x = values[0] if weights is not None else jnp.asarray(chain.scaling.coefficients(values).shift * -over / times)
        x = jnp.moveaxis(jax.lax.broadcast_to_rank(x, len(shape)), axis, -1)
        x = jnp.broadcast_to(x, (*x.shape[:-1], shape[axis]))
        with smooth():
            return _normalised(x if weights is not None else _exponentials(x))

    p = uses.variables.traced(probs, operands if weights is None else [weights], node, nodes)
    yield uses.rewrite(node, nodes, lambda index: index, uses.draw(laws.CATEGORICAL, node, nodes, p))


def _weights_behind(uses: Uses, chain: Chain, node: Node, into: list[Node]) -> int | None:
    """The weights, if the logits are their logarithms. A weight of zero then keeps a finite derivative."""
    if chain.scaling.steps != (("mul", -1.0), ("add", None)):
        return None
    source, axes = broadcast_source(uses, chain.operands[0])
    if (log := uses.constants.makers.get(source)) is None or log.name != "log":
        return None
    return _aligned(uses, log.inputs[0], axes, len(uses.variables.shape(chain.end)), node, into)


def _exponentials(logits: jax.Array) -> jax.Array:
    """Where the largest logit is so huge that rounding swallows the noise, as a mask of -1e9 is, the first wins."""
    top = jax.lax.stop_gradient(logits.max(-1, keepdims=True))
    is_huge = abs(top) * jnp.finfo(logits.dtype).eps > 2 * _LARGEST_GUMBEL
    return jnp.where(is_huge, _first(logits == top), jnp.exp(logits - jnp.where(jnp.isfinite(top), top, 0)))


def _first(flags: jax.Array) -> jax.Array:
    return jnp.arange(flags.shape[-1]) == flags.argmax(-1, keepdims=True)


def _has_a_total(weights: jax.Array) -> jax.Array:
    return abs(weights.sum(-1, keepdims=True)) > 0


def _normalised(weights: jax.Array) -> jax.Array:
    """Where all the weights are zero JAX takes the first, and where some are NaN the first of those.

    A simulator may well do that in an absorbing state, and ignore the draw.
    """
    is_regular, total = _has_a_total(weights), abs(weights.sum(-1, keepdims=True))
    return jnp.where(is_regular, weights / jnp.where(is_regular, total, 1), _first(jnp.isnan(weights)))


def weighted_choice(uses: Uses, draw: Draw) -> Iterable[Rewrite]:
    """A search among the running sums of some weights, for a point that is uniform up to their total."""
    chain = uses.chains(draw.outputs[0])[-1]
    node = uses.only_use(chain.end, "jit")
    if draw.family.name != "uniform" or node is None or not _is_a_search(node, chain.end):
        return
    sums = uses.constants.makers.get(node.inputs[0])
    if not (isinstance(sums, Primitive) and sums.name == "cumsum" and uses.keeps_shape(node, chain.end)):
        return
    if sums.params["reverse"] or (axes := _axes_of_the_totals(uses, chain, sums)) is None:
        return
    others = [axis for axis in range(len(uses.variables.shape(chain.end))) if axis not in axes]
    with jax.ensure_compile_time_eval():  # a search from the right puts a tie past the end
        is_from_the_right = np.any(node.apply([np.zeros(*uses.variables.types[i]) for i in node.inputs])[0])

    def rows(weights: jax.Array) -> jax.Array:
        return jnp.expand_dims(jnp.moveaxis(weights, sums.params["axis"], -1), others)

    def probs(weights: jax.Array) -> jax.Array:
        with smooth():
            return _normalised(rows(weights))

    def outcome(index: jax.Array, weights: jax.Array) -> jax.Array:
        with continuous():
            past_the_end = rows(weights).shape[-1]
            return jnp.where(_has_a_total(rows(weights))[..., 0], index, past_the_end) if is_from_the_right else index

    p = uses.variables.traced(probs, sums.inputs, node, nodes := list[Node]())
    yield uses.rewrite(node, nodes, outcome, uses.draw(laws.CATEGORICAL, node, nodes, p), *sums.inputs)


def _is_a_search(node: Primitive, point: int) -> bool:
    is_of_jax = node.params["name"] == "searchsorted" and is_in_jax(jaxprs_of(node.source.equation)[0])
    return is_of_jax and node.inputs[1:] == (point,)


def _axes_of_the_totals(uses: Uses, chain: Chain, sums: Primitive) -> tuple[int, ...] | None:
    """The axes of the point along which it has the rows of the weights, if it does run from zero to each row's total.

    Its ends are affine in the weights, so trials at zero and at arbitrary weights show what they are.
    """
    (weights,), variables = sums.inputs, uses.variables
    nodes = needed_for(list(dict.fromkeys(uses.constants.makers.values())), chain.operands, [weights])
    known = {weights, *variables.constants, *(i for node in nodes for i in node.outputs)}
    reads = {*chain.operands, *(i for node in nodes for i in node.inputs)}
    if not known >= reads or any(node.name not in LINEAR for node in nodes):
        return None
    if not all(isinstance(variables.constants[i], np.ndarray) for i in reads.intersection(variables.constants)):
        return None

    def ends(trial: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            operands = list(map(np.asarray, evaluate(nodes, variables.constants | {weights: trial}, chain.operands)))
        return np.sort([chain.scaling.apply(np.full(shape, u), operands) for u in (0.0, 1.0)], 0)

    trial = np.random.default_rng(0).uniform(10, 100, variables.shape(weights)).astype(variables.types[weights].dtype)
    shape, totals = variables.shape(chain.end), trial.sum(sums.params["axis"])
    if ends(np.zeros_like(trial)).any():
        return None
    low, high = ends(trial)
    for axes in itertools.combinations(range(len(shape)), totals.ndim):
        if tuple(shape[axis] for axis in axes) == totals.shape and not low.any():
            spread = np.expand_dims(totals, [axis for axis in range(len(shape)) if axis not in axes])
            if np.allclose(high, spread, rtol=1e-5, atol=0):
                return axes
    return None


def broadcast_source(uses: Uses, variable: int) -> tuple[int, tuple[int, ...]]:
    """The variable that this one is a broadcast of, and the axis of this one that each of its axes lies along."""
    axes = tuple(range(len(uses.variables.shape(variable))))
    while isinstance(maker := uses.constants.makers.get(variable), Primitive) and maker.name == "broadcast_in_dim":
        variable, axes = maker.inputs[0], tuple(axes[axis] for axis in maker.params["broadcast_dimensions"])
    return variable, axes


def unbroadcast(uses: Uses, variable: int, like: Node, into: list[Node]) -> int:
    """The variable with a length of one along each axis that it was broadcast over, or as one number."""
    return _aligned(uses, *broadcast_source(uses, variable), len(uses.variables.shape(variable)), like, into)


def _aligned(uses: Uses, variable: int, axes: tuple[int, ...], rank: int, like: Node, into: list[Node]) -> int:
    if len(axes) in (0, rank):
        return variable
    others = [axis for axis in range(rank) if axis not in axes]
    return uses.variables.traced(lambda x: jnp.expand_dims(x, others), [variable], like, into)

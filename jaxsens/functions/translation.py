"""From a plain function to the steps of a model.

1. `importing` makes a tree of blocks from the trace, in which each use of the key is a draw of bits or of a count.
2. `keys` follows the key, and `key_reuse` proves that the draws are independent. After that no key is needed.
3. `samplers` and `choices` recognise the law of each draw.
4. `streaming` moves arrays of noise, and sums over paths, into the scans.
5. `parameters` moves shifts and scales into the laws.
6. `steps` makes one step of all the loops and branches.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import PyTree, PyTreeDef

from jaxsens.arrays import is_key
from jaxsens.engine.randomness import require_repeatable
from jaxsens.errors import InputError
from jaxsens.functions import choices, samplers
from jaxsens.functions.constants import Constants
from jaxsens.functions.importing import imported
from jaxsens.functions.key_reuse import require_distinct_keys
from jaxsens.functions.keys import KeyTree
from jaxsens.functions.nodes import Block, Draw, Loop, Values, Variables, varying
from jaxsens.functions.parameters import with_scaled_draws
from jaxsens.functions.simplifying import pruned, simplified, with_data_drawn
from jaxsens.functions.steps import StepProgram, as_steps
from jaxsens.functions.streaming import streamed
from jaxsens.jaxprs.digest import Digest
from jaxsens.jaxprs.program import Program
from jaxsens.jaxprs.staleness import trace_again, trace_current
from jaxsens.mistakes import naming_mistakes, require_no_leak, where_raised
from jaxsens.parameters import Layout
from jaxsens.unstable import Tracer

VALUE = "value"
MAX_DRAWS = 1000  # calls of samplers in the trace; one in a loop of JAX's counts once
_RULES = (
    samplers.uniform_from_bits,
    samplers.inverse_cdf,
    samplers.parts_of_an_array,
    choices.bernoulli,
    choices.geometric,
    choices.gumbel_maximum,
    choices.weighted_choice,
)


@dataclass(frozen=True, slots=True, eq=False)
class Translation:
    """A function as the steps of a model. Each `int` is a variable."""

    steps: StepProgram
    variables: Variables
    constants: Values  # the plain ones
    closed_over: Mapping[int, jax.Array]  # the values that it reads from a trace of the caller's
    leaves: Sequence[int]  # of the parameters
    results: Mapping[str, int]
    tree: PyTreeDef  # of the results


def translated(function: Callable[[PyTree, jax.Array], PyTree], layout: Layout) -> Translation:
    """It is traced in the caller's precision, so that it computes what it would if it were called."""
    program, variables = _traced(function, layout), Variables()
    *leaves, key = inputs = [variables.new(program.avals[i].shape, program.avals[i].dtype) for i in program.inputs]
    block = _without_keys(with_data_drawn(imported(program.jaxpr, inputs, variables), variables), key, variables)
    block = with_scaled_draws(choices.with_smooth_chances(_streamed(block, variables)), variables, leaves)
    read = block.free.intersection(variables.constants)
    closed_over = {i: variables.constants[i] for i in sorted(read) if isinstance(variables.constants[i], Tracer)}
    steps, results = as_steps(block, variables), dict(zip(_names(program, function), block.results, strict=True))
    constants = {i: value for i, value in variables.constants.items() if not isinstance(value, Tracer)}
    return Translation(steps, variables, constants, closed_over, leaves, results, program.out_tree)


def _traced(function: Callable[[PyTree, jax.Array], PyTree], layout: Layout) -> Program:
    def of_leaves(leaves: list[jax.Array], key: jax.Array) -> PyTree:
        return jax.tree.map(jnp.asarray, function(layout.rebuild(leaves), key))

    kinds = [jnp.result_type(int if place in layout.integers else float) for place in range(len(layout.shapes))]
    leaves = [jax.ShapeDtypeStruct(*pair, weak_type=not pair[0]) for pair in zip(layout.shapes, kinds, strict=True)]
    arguments = leaves, jax.eval_shape(functools.partial(jax.random.key, impl="threefry2x32"), 0)
    with naming_mistakes(anywhere=True):
        try:
            program = trace_current(of_leaves, *arguments)
        except (TypeError, ValueError, IndexError) as error:
            raise (_for_raw_keys(of_leaves, leaves, error) or error) from error.__cause__
        require_no_leak(program)
        (digest := Digest()).add_program(program)
        remedy = "Take each random number from jax.random, with the function's key."
        require_repeatable(str(digest), [program], lambda: [trace_again(program, of_leaves, *arguments)], remedy)
    return program


def _for_raw_keys(function: Callable[..., PyTree], leaves: PyTree, error: Exception) -> InputError | None:
    """The error to raise instead, if the function runs only with the older kind of key."""
    try:
        jax.eval_shape(function, leaves, jax.eval_shape(jax.random.PRNGKey, 0))
    except Exception:
        return None
    return InputError(
        f"{where_raised(error)}: this takes a key for a pair of integers, as from jax.random.PRNGKey. The function "
        "gets one as from jax.random.key, which has no such axis: write keys.reshape(n, m), not keys.reshape(n, m, 2)."
    )


def _names(program: Program, function: Callable[..., object]) -> list[str]:
    """The names of the results: "value" for one array, and otherwise their places, such as "cost" or "stock.mean"."""
    pairs = jax.tree_util.tree_leaves_with_path(program.output_shapes())
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or VALUE for path, _ in pairs]
    unfit = [name for name, (_, x) in zip(names, pairs, strict=True) if is_key(x) or x.dtype.kind == "c"]
    if unfit or not names or len(set(names)) < len(names):
        code = getattr(function, "__code__", None)
        where = f"at {code.co_filename}, line {code.co_firstlineno}: " if code else ""
        fault = f"{unfit[0]!r} is not a real number" if unfit else "two have one name" if names else "it returns none"
        raise InputError(f"{where}the function must return a number, an array or a dict of those, but {fault}.")
    return names


def _without_keys(block: Block, key: int, variables: Variables) -> Block:
    draws = [node for node in block.walk() if isinstance(node, Draw)]
    if len(draws) > MAX_DRAWS:
        raise draws[-1].refusal(
            f"the function calls a sampler {len(draws):,} times, and the limit is {MAX_DRAWS:,}. "
            "Write a Python loop as lax.scan, or draw an array in one call."
        )
    require_distinct_keys(tree := KeyTree(block, key, variables))

    def stripped(block: Block) -> Block:
        nodes = (replace(x, inputs=x.inputs[1:], has_key=False) if isinstance(x, Draw) else x for x in block.nodes)
        return Block(tuple(nodes), block.results).with_inner(stripped)

    return pruned(stripped(tree.block))


def _streamed(block: Block, variables: Variables) -> Block:
    """Recognise the draws, and stream them into one scan after another, the outer ones first."""
    tidy, seen = functools.partial(simplified, variables=variables), set[int]()
    while True:
        block = samplers.rewritten(block, variables, _RULES, tidy)
        scans = (node for node in block.walk() if isinstance(node, Loop) and node.length and node.counter not in seen)
        if (scan := next(scans, None)) is None:
            return block
        seen.add(scan.counter)
        block = tidy(_streamed_into(scan, block, Constants(variables, block.walk()), varying(block)))


def _streamed_into(scan: Loop, block: Block, constants: Constants, varying: set[int]) -> Block:
    if scan in block.nodes:
        return streamed(block, scan, constants, varying)
    return block.with_inner(lambda inner: _streamed_into(scan, inner, constants, varying))

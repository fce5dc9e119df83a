"""Moving the parameters that shift or scale a draw into its law, so that the likelihood ratio has their score.

`exponential(key) / rate` then is a draw from the exponential law of that rate.
"""

from collections.abc import Collection
from dataclasses import replace

from jaxsens.functions.choices import unbroadcast
from jaxsens.functions.constants import Constants
from jaxsens.functions.nodes import Block, Draw, Node, Variables, reached_by
from jaxsens.functions.samplers import Chain, Uses
from jaxsens.functions.simplifying import pruned


def with_scaled_draws(block: Block, variables: Variables, parameters: Collection[int]) -> Block:
    moved, constants = reached_by(block, parameters), Constants(variables, block.walk())

    def scaled(block: Block) -> Block:
        for draw in [node for node in block.nodes if isinstance(node, Draw)]:
            uses = Uses(block, constants)
            chain = _through_the_parameters(uses, draw, moved)
            nodes = list[Node]()
            inputs = tuple(unbroadcast(uses, i, draw, nodes) for i in (*draw.inputs, *chain.operands))
            nodes.append(replace(draw, inputs=inputs, outputs=(chain.end,), scaling=chain.scaling))
            place = block.nodes.index(chain.last or draw)
            block = pruned(Block((*block.nodes[:place], *nodes, *block.nodes[place + 1 :]), block.results))
        return block.with_inner(scaled)

    return scaled(block)


def _through_the_parameters(uses: Uses, draw: Draw, moved: Collection[int]) -> Chain:
    """The shortest chain from the draw that takes in every parameter which its law can hold."""
    chains = uses.chains(draw.outputs[0])
    allowed = [one for one in chains if draw.family.scaled and (draw.family.may_shift or not one.has_shift)]
    counts = [sum(operand in moved for operand in chain.operands) for chain in allowed]
    return allowed[counts.index(max(counts))] if allowed else chains[0]

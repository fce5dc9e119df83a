"""Proving that no key is drawn from twice, so that all the draws are independent.

The proof runs backwards, and collects the keys that the rest of the function will draw from. Those of a loop's later
turns are over-estimated: at first as every key below the carried one, which each pass through the body then narrows.
Bits from a key do not clash with a split of it, since the children's are hashed once more. But a rejection sampler
splits its key, and so uses all that are below it.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsens.errors import InputError
from jaxsens.functions.constants import Affine
from jaxsens.functions.keys import Case, Index, Keys, KeyTree
from jaxsens.functions.nodes import Block, Branch, Draw, Loop, Node

_PASSES = 2  # through a loop's body before the one that is judged


class _Use(NamedTuple):
    """A set of keys that are drawn from. Each index of the path is a set: its distinct values, plus any terms."""

    node: Node
    origin: int
    path: tuple[Index, ...]
    cases: frozenset[Case] = frozenset()
    and_below: bool = False  # whether it takes in all their descendants

    @property
    def identity(self) -> Hashable:
        path = tuple(index and (index.values.tobytes(), index.terms) for index in self.path)
        return id(self.node), self.origin, path, self.cases, self.and_below


def require_distinct_keys(tree: KeyTree) -> None:
    _Proof(tree).uses(tree.block, [], True)


class _Proof:
    def __init__(self, tree: KeyTree) -> None:
        self._keys, self._variables = tree.keys, tree.variables

    def uses(self, block: Block, later: Sequence[_Use], is_judged: bool) -> list[_Use]:
        """The uses from the start of the block on, given those after its end."""
        uses = list(later)
        for node in reversed(block.nodes):
            is_a_choice = node.name == "select_n" and any(use.origin == node.outputs[0] for use in uses)
            if not (isinstance(node, Draw | Loop | Branch) or is_a_choice):
                continue
            after, uses = _parted(uses, node.outputs)
            if isinstance(node, Loop):
                new = self._of_a_loop(node, after, is_judged)
            elif isinstance(node, Branch):  # only one case is taken, so theirs cannot clash
                of_cases = (self._through(case, after, node, node.outputs, is_judged) for case in node.cases)
                new = _distinct(itertools.chain(*of_cases))
            elif not isinstance(node, Draw):
                options = node.inputs[1:]
                new = self._passed_back(after, node, node.outputs * len(options), options, is_judged)
            else:
                self._require_no_repeats(node, node.inputs[0])
                keys = self._keys[node.inputs[0]]
                new = [_Use(node, keys.origin, tuple(map(_as_set, keys.path)), keys.cases, node.family.splits_its_key)]
            uses = _joined(uses, new, is_judged)
        return uses

    def _through(self, block: Block, after: list[_Use], node: Node, ends: Sequence[int], is_judged: bool) -> list[_Use]:
        return self.uses(block, self._passed_back(after, node, ends, block.results, is_judged), is_judged)

    def _of_a_loop(self, loop: Loop, after: list[_Use], is_judged: bool) -> list[_Use]:
        carried = [i for i in loop.carried if i in self._keys]
        made = {*loop.carried, *(i for node in loop.body.walk() for i in node.outputs)}
        after = [use._replace(origin=loop.carried[loop.outputs.index(use.origin)]) for use in after]
        ahead = [_Use(loop, i, (_as_set(self._keys[i].path[0]),), and_below=True) for i in carried]
        for is_last in [False] * (_PASSES if carried else 0) + [True]:
            in_the_body = self._through(loop.body, ahead, loop, loop.carried, is_judged and is_last)
            # Another turn may take other cases.
            in_the_body = [
                use._replace(cases=frozenset(c for c in use.cases if c.which not in made)) for use in in_the_body
            ]
            of_carried, of_others = _parted(in_the_body, carried)
            ahead = _distinct([*after, *of_carried])
        for first, second in itertools.combinations_with_replacement(of_others, 2) if is_judged else ():
            if loop.length != 1 and _may_clash(first, second) and not _differ_by_turn(first, second, loop):
                raise _reused(first, second, "in more than one turn of a loop")
        at_first = ahead if loop.length is None else of_carried  # only a while loop may make no turn
        return _joined(of_others, self._passed_back(at_first, loop, loop.carried, loop.inputs, is_judged), is_judged)

    def _passed_back(
        self, uses: list[_Use], node: Node, origins: Sequence[int], sources: Sequence[int], is_judged: bool
    ) -> list[_Use]:
        """The same uses, named by the keys that are passed to each of these origins."""
        renamed = list[_Use]()
        for origin, source in zip(origins, sources, strict=False):
            if of_origin := [use for use in uses if use.origin == origin]:
                self._require_no_repeats(node, source)
                renamed = _joined(renamed, [_from(self._keys[source], use) for use in of_origin], is_judged)
        return renamed

    def _require_no_repeats(self, node: Node, variable: int) -> None:
        size = math.prod(self._variables.shape(variable))
        columns = [index.values.ravel() for index in self._keys[variable].path if index and index.values.ndim]
        if size <= 1 or any(len(np.unique(column)) == size for column in columns):
            return
        if not columns or np.unique(np.stack(columns), axis=1).shape[1] < size:
            raise node.refusal(
                "several draws here may share one key, as they do under a vmap that does not map over the keys. "
                "Give each its own, from jax.random.split; or draw once outside the vmap, and pass the numbers in."
            )


def _parted(uses: list[_Use], origins: Sequence[int]) -> tuple[list[_Use], list[_Use]]:
    return [use for use in uses if use.origin in origins], [use for use in uses if use.origin not in origins]


def _distinct(uses: Iterable[_Use]) -> list[_Use]:
    return list({use.identity: use for use in uses}.values())


def _joined(uses: list[_Use], others: list[_Use], is_judged: bool) -> list[_Use]:
    """Two lists of uses that may all happen on one path."""
    for first, second in itertools.product(others, uses) if is_judged else ():
        if _may_clash(first, second):
            raise _reused(first, second, "twice")
    return uses + others


def _as_set(index: Index) -> Index:
    return index and index._replace(values=np.unique(index.values))


def _from(keys: Keys, use: _Use) -> _Use:
    """A use of some elements of an origin, given the keys that the origin holds."""
    elements = use.path[0]
    places = np.zeros(1, int) if elements is None else elements.values
    for term in elements.terms if elements else ():
        places = np.add.outer(places, term.factor * np.arange(min(term.turns, _size(keys)))).ravel()
    chosen = keys.mapped(
        lambda x: x.ravel() if elements is None else x.ravel()[places[(places >= 0) & (places < x.size)]]
    )
    return use._replace(
        origin=keys.origin, path=(*map(_as_set, chosen.path), *use.path[1:]), cases=use.cases | keys.cases
    )


def _size(keys: Keys) -> int:
    return max(index.values.size if index else 1 for index in keys.path)


def _may_clash(first: _Use, second: _Use) -> bool:
    shorter, longer = sorted((first, second), key=lambda use: len(use.path))
    if first.origin != second.origin or (len(shorter.path) < len(longer.path) and not shorter.and_below):
        return False
    if any(ours[:2] == theirs[:2] and ours != theirs for ours in first.cases for theirs in second.cases):
        return False
    return all(
        _may_meet(*pair) for pair in zip(shorter.path[::-1], longer.path[: len(shorter.path)][::-1], strict=True)
    )


def _may_meet(first: Index, second: Index) -> bool:
    """Whether two sets of indices may have a member in common, in any turns of their loops."""
    if first is None or second is None:
        return True
    if first.range[1] < second.range[0] or second.range[1] < first.range[0]:
        return False
    period = math.gcd(*(term.factor for term in first.terms + second.terms))
    ours, theirs = (index.values % period if period else index.values for index in (first, second))
    return bool(np.isin(ours, theirs).any())


def _differ_by_turn(first: _Use, second: _Use, loop: Loop) -> bool:
    """Whether the two have an index in common that is different in each turn of the loop."""
    return any(
        ours and theirs and ours.terms == theirs.terms and _tells_the_turn(_union(ours, theirs), loop)
        for ours, theirs in zip(first.path, second.path, strict=False)
    )


def _union(first: Affine, second: Affine) -> Affine:
    return Affine(np.union1d(first.values, second.values), first.terms)


def _tells_the_turn(index: Affine, loop: Loop) -> bool:
    """Whether its values and terms act as the digits of a number, each with a step beyond the span of the smaller."""
    digits = [(abs(term.factor), abs(term.factor) * (term.turns - 1)) for term in index.terms if term.turns > 1]
    digits += [(np.diff(index.values).min(), np.ptp(index.values))] if len(index.values) > 1 else []
    steps, spans = zip(*sorted(digits), strict=True) if digits else ((), ())
    is_positional = all(step > smaller for step, smaller in zip(steps, itertools.accumulate(spans, initial=0)))  # noqa: B905
    return is_positional and any(term.counter == loop.counter for term in index.terms)


def _reused(first: _Use, second: _Use, how: str) -> InputError:
    places = " and at ".join(dict.fromkeys(use.node.place for use in (first, second)))
    return InputError(
        f"at {places}: a key may be used {how}, and its draws would then not be independent. Give each draw a key of "
        "its own, by jax.random.split or by fold_in with the loop's counter. For common random numbers, draw them "
        "once and use the numbers twice."
    )

"""Turning the traced values that a study closes over, such as a minibatch, into parameters.

A compiled simulator cannot hold such a value, and JAX may ask for a derivative after its trace has ended. So the
study's functions are copied, with a parameter in each place that held one.
"""

import copy
import functools
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Array, with_attributes
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.parameters import Layout

_Part = TypeVar("_Part")


def closed_over(bound_study: BoundStudy) -> list[jax.Array]:
    with jax.enable_x64():
        values = [*bound_study.model_spec.closed_over]
    values += [value for derivation in bound_study.derivations.values() for value in derivation.closed_over]
    return list({id(value): value for value in values}.values())


def with_data_as_parameters(bound_study: BoundStudy, leaves: list[Array]) -> tuple[BoundStudy, list[Array]]:
    """The same study, whose parameters are a pair: its own, and the traced numbers that it closed over."""
    data = [
        value for value in closed_over(bound_study) if jnp.isdtype(value.dtype, ("bool", "integral", "real floating"))
    ]
    if not data:
        return bound_study, leaves

    def rewritten(function: Callable[..., object]) -> Callable[..., object]:
        def given_data(*arguments: PyTree) -> object:  # the parameters always come last
            params, numbers = arguments[-1]
            typed = [
                x if jnp.issubdtype(old.dtype, jnp.floating) else x.astype(old.dtype)
                for x, old in zip(numbers, data, strict=True)
            ]
            return _substituted(function, dict(zip(map(id, data), typed, strict=True)))(*arguments[:-1], params)

        return given_data

    def with_functions_rewritten(part: _Part) -> _Part:
        functions = {field.name: getattr(part, field.name) for field in fields(part)}  # type: ignore[arg-type]
        return with_attributes(part, {name: rewritten(value) for name, value in functions.items() if callable(value)})

    study = bound_study.study
    measures = {name: with_functions_rewritten(measure) for name, measure in study.measures.items()}
    study = replace(
        study, model=rewritten(study.model), horizon=with_functions_rewritten(study.horizon), measures=measures
    )
    return BoundStudy(study, _with_data(bound_study.layout, data), bound_study.names), [*leaves, *data]


def _with_data(layout: Layout, data: Sequence[jax.Array]) -> Layout:
    tree = jax.tree_util.treedef_tuple([layout.tree, jax.tree.structure([0] * len(data))])
    names = (*layout.names, *(f"traced value {number}" for number in range(1, len(data) + 1)))
    return replace(layout, tree=tree, names=names, shapes=(*layout.shapes, *(value.shape for value in data)))


def _substituted(root: Any, replacements: Mapping[int, object]) -> Any:
    """A copy with other objects in place of those with these identities. What leads to none of them is shared."""
    copies, visited = dict(replacements), []

    def visit(node: Any) -> Any:
        if id(node) not in copies:
            visited.append(node)  # so that no other object takes its identity
            copies[id(node)] = node  # in case it leads back to itself
            parts, rebuild = _taken_apart(node)
            if changes := {key: new for key, old in parts.items() if (new := visit(old)) is not old}:
                copies[id(node)] = rebuild(changes)
        return copies[id(node)]

    return visit(root)


def _taken_apart(node: Any) -> tuple[Mapping[Any, Any], Callable[[dict[Any, Any]], Any]]:
    """What an object refers to, and how to make a copy in which some of that is changed."""
    if isinstance(node, types.FunctionType):
        cells = {i: cell.cell_contents for i, cell in enumerate(node.__closure__ or ()) if cell != types.CellType()}
        defaults = {"__defaults__": node.__defaults__, "__kwdefaults__": node.__kwdefaults__}
        return {**cells, **defaults}, functools.partial(_function_like, node)
    if isinstance(node, types.MethodType):
        return _as_sequence([node.__func__, node.__self__], lambda parts: types.MethodType(*parts))
    if isinstance(node, functools.partial):
        return _as_sequence(
            [node.func, node.args, node.keywords], lambda parts: type(node)(parts[0], *parts[1], **parts[2])
        )
    if isinstance(node, list | tuple):
        return _as_sequence(node, getattr(node, "_make", type(node)))
    if isinstance(node, dict):
        return node, lambda changes: {**node, **changes}
    if isinstance(node, type) and "<locals>" in node.__qualname__:
        return vars(node), lambda changes: type(node)(node.__name__, (node,), changes)
    if isinstance(node, jax.stages.Wrapped) and hasattr(node, "__wrapped__"):  # a jitted function is traced in any case
        return _as_sequence([node.__wrapped__], lambda parts: parts[0])
    if isinstance(node, jax.Array | type | types.ModuleType):
        return {}, copy.copy
    return {"__class__": type(node), **getattr(node, "__dict__", {})}, functools.partial(with_attributes, node)


def _as_sequence(parts: Sequence[Any], build: Callable[[list[Any]], Any]) -> tuple[dict[int, Any], Callable[..., Any]]:
    return dict(enumerate(parts)), lambda changes: build([changes.get(i, part) for i, part in enumerate(parts)])


def _function_like(function: types.FunctionType, changes: Mapping[Any, Any]) -> types.FunctionType:
    cells = [types.CellType(changes[i]) if i in changes else cell for i, cell in enumerate(function.__closure__ or ())]
    new = types.FunctionType(function.__code__, function.__globals__, function.__name__, closure=tuple(cells))
    for name in ("__defaults__", "__kwdefaults__"):
        setattr(new, name, changes.get(name, getattr(function, name)))
    return new

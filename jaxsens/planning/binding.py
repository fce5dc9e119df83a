"""Binding a study to its parameters: the first step of every analysis."""

import contextlib
import copy
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, with_attributes
from jaxsens.checks import is_known
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError
from jaxsens.functions.model import study_of
from jaxsens.measures.measure import ArrayValued, Measure
from jaxsens.parameters import Layout
from jaxsens.records import element_names
from jaxsens.study import MAX_MEASURES, Function, Study

Names = str | Iterable[str] | None


def bind(
    study: Study | Function, params: PyTree, measures: Names = None, check: bool = True
) -> tuple[BoundStudy, np.ndarray]:
    """The bound study and the vector of parameters, after every check that needs no path."""
    study, layout, vector = layout_of(study, params, check)
    return with_scalar_measures(study, layout, measures), vector


def layout_of(study: Study | Function, params: PyTree, check: bool = True) -> tuple[Study, Layout, np.ndarray]:
    """The study, with a model in place of any plain function, and the layout and the vector of the parameters."""
    require_study(study)
    _require_known(params)
    layout, leaves = Layout.of(params)
    try:
        study = study_of(study, layout)
    except InputError:  # a plain function may need its integers as integers, to index or to count turns
        if not (layout := Layout.of(params, keep_integers=True)[0]).integers:
            raise
        study = study_of(study, layout)
    if check:
        BoundStudy(study, layout, ()).check(layout.vector(leaves))
    return study, layout, layout.vector(leaves)


def bind_as_needed(
    study: Study | Function, params: PyTree, measures: Names, check: bool = True
) -> tuple[BoundStudy, np.ndarray]:
    """As `bind`, for a model that may need some of its parameters to be integers."""
    require_study(study)
    _require_known(params)
    bound_study, leaves = bind_traced(study, params, measures, check)
    return bound_study, bound_study.layout.vector(leaves)


def bind_traced(
    study: Study | Function, params: PyTree, measures: Names, check: bool = True
) -> tuple[BoundStudy, list[Array]]:
    """The bound study and the leaves of the parameters, which may be traced.

    Integers among them count as real numbers, unless the model needs them to be integers.
    """
    names = measures if measures is None or isinstance(measures, str) else list(measures)

    def attempt(layout: Layout, leaves: list[Array]) -> tuple[BoundStudy, list[Array]]:
        modelled = study_of(study, layout)
        if check and is_known(leaves):
            BoundStudy(modelled, layout, ()).check(layout.vector(leaves))
        return with_scalar_measures(modelled, layout, names), leaves

    try:
        return attempt(*Layout.of(params))
    except InputError:
        if not Layout.of(params, keep_integers=True)[0].integers:
            raise
    return attempt(*Layout.of(params, keep_integers=True))


def _require_known(params: PyTree) -> None:
    if not is_known(params):
        raise InputError("this analysis needs plain numbers as parameters; under jit, grad or vmap use expectation.")


def require_study(study: object) -> None:
    if not isinstance(study, Study) and not _takes_params_and_key(study):
        given = "a function of other arguments" if callable(study) else type(study).__name__
        raise InputError(f"the first argument must be a Study, or a function f(params, key), not {given}.")


def _takes_params_and_key(function: object) -> bool:
    try:
        inspect.signature(function).bind(None, None)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # it has no signature, so only a trace can tell
    return True


def with_scalar_measures(study: Study, layout: Layout, measures: Names) -> BoundStudy:
    """A measure that is an array becomes one for each element, named as in `calls[2]`. Only a trace shows which are."""
    names = None if measures is None else [measures] if isinstance(measures, str) else list(measures)
    if not all(map(_is_built_in, study.measures.values())):  # JAX would reuse its trace of `value` on the same object
        study = replace(study, measures={name: copy.copy(measure) for name, measure in study.measures.items()})
    while True:
        wholes = None if names is None else [_whole_of(name, study) for name in names]
        bound_study = BoundStudy(study, layout, study.select(wholes))
        try:
            _trace(bound_study)
        except ArrayValued as arrays:
            study = _expanded(study, arrays.shapes)
        else:
            return replace(bound_study, names=study.select(names))


def _is_built_in(measure: Measure) -> bool:
    return type(measure).__module__.startswith("jaxsens.")


def _whole_of(name: str, study: Study) -> str:
    """The measure that has this element, as long as it is still one array."""
    whole = str(name).partition("[")[0]
    return whole if name not in study.measures and whole in study.measures else name


def _trace(bound_study: BoundStudy) -> None:
    try:
        with jax.enable_x64():
            bound_study.model_spec  # noqa: B018
    except ArrayValued:
        raise
    except InputError as error:
        # A derived measure may have failed only because it was given one number in place of an array.
        measures, arrays = bound_study.study.measures, None
        if any(measures[name].reads_measures for name in bound_study.names):
            simulated = tuple(name for name, measure in measures.items() if not measure.reads_measures)
            with contextlib.suppress(InputError), jax.enable_x64():
                try:
                    replace(bound_study, names=simulated).model_spec  # noqa: B018
                except ArrayValued as raised:
                    arrays = raised
        raise arrays or error from error.__cause__


def _expanded(study: Study, shapes: Mapping[str, tuple[int, ...]]) -> Study:
    total = len(study.measures) + sum(int(np.prod(shape)) - 1 for shape in shapes.values())
    if total > MAX_MEASURES or not all(map(all, shapes.values())):
        sizes = ", ".join(f"{name!r} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"a study has 1 to {MAX_MEASURES} measures, counting each element of an array; {sizes}.")
    measures = {}
    for name, measure in study.measures.items():
        shape = shapes.get(name)
        elements = [(name, None)] if shape is None else zip(element_names(name, shape), np.ndindex(shape), strict=True)
        for element, index in elements:
            if index is not None and element in study.measures:
                raise InputError(f"measure {element!r} has the name of an element of {name!r}; rename one of them.")
            measures[element] = measure if index is None else with_attributes(measure, {"_element": index})
    return replace(study, measures=measures)

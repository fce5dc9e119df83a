"""A smooth function of other measures and the parameters. Its rows follow from theirs by the chain rule."""

import contextlib
import functools
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array
from jaxsens.errors import InputError, unknown_name
from jaxsens.jaxprs.dependence import RANDOM, Dependence, propagate
from jaxsens.jaxprs.digest import Digest
from jaxsens.jaxprs.staleness import trace_current
from jaxsens.measures.measure import ArrayValued, Measure
from jaxsens.mistakes import naming_mistakes
from jaxsens.parameters import Layout
from jaxsens.records import elements_of
from jaxsens.stats.calculus import Term, composed

MAX_NESTING = 32
_MEASURES = RANDOM - 1  # the source that stands for them


@dataclass(frozen=True)
class Derived(Measure):
    """A smooth function of other measures and the parameters, such as a ratio, with its own interval and derivatives.

    Both allow for the correlation between the measures that it reads. It may read other derived measures, or only the
    parameters, but may not compare or round a measure. A measure with `times` is an array there. The result takes those
    times, which must then agree, unless it is one number.

    Args:
        of: A function `(measures, params)`, such as `lambda m, p: m["gain"] / m["spread"]`. JAX traces it.

    Examples:
        >>> import jax
        >>> import jaxsens as js
        >>> normal = lambda p, key: p["mean"] + p["sd"] * jax.random.normal(key)
        >>> sharpe = js.Derived(lambda m, p: m["gain"] / m["spread"])
        >>> study = js.Study.of(normal, {"gain": js.Mean("value"), "spread": js.StdDev("value"), "sharpe": sharpe})
        >>> round(js.estimate(study, {"mean": 1.0, "sd": 2.0}, samples=1_000_000)["sharpe"].value.estimate, 1)
        0.5
    """

    when: Literal["steps", "final"] = field(default="steps", init=False, repr=False)
    times: None = field(default=None, init=False, repr=False)

    reads_measures: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not callable(self.of):
            raise InputError(f"Derived takes a function of the measures and the parameters, not {self.of!r}.")


@dataclass(frozen=True)
class Derivation:
    """What tracing a derived measure's function shows: the measures that it reads, its times and its jumps."""

    inputs: tuple[str, ...]  # the simulated measures that it reads, itself or through others
    times: Sequence[float] | None
    jumps: frozenset[int]  # the leaves of the parameters that make it jump
    digest: str
    closed_over: tuple[jax.Array, ...] = field(compare=False)  # the values that it reads from a trace of the caller's

    @classmethod
    def of(cls, measures: Mapping[str, Measure], name: str, layout: Layout) -> "Derivation":
        simulated, readers = [key for key, measure in measures.items() if not measure.reads_measures], list[_Reader]()

        def value(leaves: list[jax.Array], values: list[jax.Array]) -> jax.Array:
            readers.append(_Reader(measures, dict(zip(simulated, values, strict=True)), layout.rebuild(leaves)))
            return readers[-1][name]

        shapes = (
            layout.shapes,
            [(len(measure_times),) if (measure_times := measures[key].times) else () for key in simulated],
        )
        with jax.enable_x64(), naming_mistakes(anywhere=True):
            program = trace_current(value, *([jax.ShapeDtypeStruct(x, jnp.float64) for x in group] for group in shapes))
        sources = [*range(len(layout.shapes)), *[_MEASURES] * len(simulated)]
        (dependence,) = propagate(program, [Dependence(moves=frozenset([source])) for source in sources])
        if _MEASURES in dependence.breaks:
            raise InputError(
                f"measure {name!r} must be a smooth function of the others, but it compares or rounds one, and so "
                "has no interval. To bound a measure, use a constraint."
            )
        (digest := Digest()).add_program(program)
        times = readers[-1].times
        inputs = tuple(key for key in simulated if key in times)
        return cls(
            inputs,
            times[name],
            dependence.breaks,
            str(digest) if digest.complete else uuid.uuid4().hex,
            tuple(digest.tracers),
        )


def derived_rows(
    measures: Mapping[str, Measure],
    name: str,
    rows: Mapping[str, Array],
    params: Callable[[jax.Array], PyTree],
    terms: Sequence[Term],
) -> jax.Array:
    """The value and derivatives of a derived measure, by the chain rule from those of its inputs.

    Each of `rows` is shaped (term, time). `params` maps a shift of the parameters to the shifted parameters.
    """

    def value(values: Mapping[str, jax.Array], shift: jax.Array) -> jax.Array:
        shaped = {key: x if measures[key].times else x[0] for key, x in values.items()}
        return jnp.ravel(derived_value(measures, name, shaped, params(shift)))

    return composed(value, dict(rows), terms)


def derived_value(
    measures: Mapping[str, Measure], name: str, values: Mapping[str, jax.Array], params: PyTree
) -> jax.Array:
    """The value of a derived measure, from those of the simulated measures that it reads."""
    return _Reader(measures, values, params)[name]


def of_parameters(measures: Mapping[str, Measure], name: str, outputs: object, params: PyTree) -> jax.Array:
    """The value of a derived measure that has no inputs, in the form of a function of the outputs."""
    return derived_value(measures, name, {}, params)


def formula_of(measures: Mapping[str, Measure], name: str, layout: Layout) -> Callable[[Array], jax.Array] | None:
    """A derived measure as a function of the vector of parameters, if it reads no simulated measure.

    It may be an array of any size. A fault in it gives None, and is reported when it is traced as a measure.
    """

    def formula(layout: Layout, vector: Array) -> jax.Array:
        return _FormulaReader(measures, {}, layout.params(vector))[name]

    for attempt in (replace(layout, integers=frozenset()), layout):  # as real numbers, integers have slopes
        with contextlib.suppress(Exception), jax.enable_x64():
            function = functools.partial(formula, attempt)
            if jax.eval_shape(function, np.zeros(len(layout.owners))).size:
                return function
    return None


class _Reader(Mapping[str, jax.Array]):
    """The mapping of measures that a derived measure's function receives.

    It evaluates other derived measures on demand, and records in `times` the times of each measure that is read.
    """

    def __init__(self, measures: Mapping[str, Measure], values: Mapping[str, jax.Array], params: PyTree) -> None:
        self._measures, self._values, self._params = measures, dict(values), params
        self._open: dict[str, list[str]] = {}  # those being worked out, with what each has read
        self.times: dict[str, Sequence[float] | None] = {}

    def __getitem__(self, name: str) -> jax.Array:
        if name not in self._measures:
            return self._array(name)
        if name in self._open:
            raise InputError(f"measure {name!r} is derived from itself: {' reads '.join([*self._open, name])}.")
        if self._open:
            self._open[next(reversed(self._open))].append(name)
        if name not in self._values:
            self._values[name] = self._derive(name)
        self.times.setdefault(name, self._measures[name].times)
        return self._values[name]

    def _array(self, name: str) -> jax.Array:
        """A measure that is an array, from its elements. Its times, if it has any, are the first axis."""
        elements, shape = elements_of(name, self._measures)
        if not elements:
            raise unknown_name("measure", name, self._measures)
        stacked = jnp.stack([self[element] for element in elements], -1)
        return stacked.reshape(*stacked.shape[:-1], *shape)

    def _derive(self, name: str) -> jax.Array:
        if len(self._open) == MAX_NESTING:
            raise InputError(f"derived measures may nest at most {MAX_NESTING} deep.")
        read = self._open[name] = []
        try:
            value = jnp.asarray(self._measures[name].of(self, self._params), float)  # type: ignore[operator]
        except (TypeError, ValueError):
            self._shared_times(name, read)  # the likeliest reason why arrays do not fit
            raise
        del self._open[name]
        if (element := self._measures[name]._element) is not None:
            value = value[..., *element]
        self.times[name] = times = self._shared_times(name, read) if value.ndim else None
        leading = () if times is None else (len(times),)
        if value.shape != leading and value.shape[: len(leading)] == leading:
            raise ArrayValued({name: value.shape[len(leading) :]})
        if value.shape != leading:
            wanted = "one number" + (f", or one for each of its {len(times)} times" if times else "")
            raise InputError(f"measure {name!r} must be {wanted}, not shape {value.shape}; index or sum it.")
        return value

    def _shared_times(self, name: str, read: Sequence[str]) -> Sequence[float] | None:
        by_times = {self.times[key]: key for key in read if self.times.get(key)}
        if len(by_times) > 1:
            first, second = list(by_times.values())[:2]
            raise InputError(
                f"measure {name!r} reads {first!r} and {second!r}, whose times differ. Give them the same times, or "
                "reduce each to one number."
            ) from None
        return next(iter(by_times), None)

    def __contains__(self, name: object) -> bool:
        return name in self._measures or bool(elements_of(str(name), self._measures)[0])

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._measures if name not in self._open)

    def __len__(self) -> int:
        return len(self._measures) - len(self._open)


class _FormulaReader(_Reader):
    """A reader that knows only the functions of the parameters, and keeps arrays whole."""

    def _array(self, name: str) -> jax.Array:
        whole, _, indices = name.partition("[")
        if not indices:
            raise KeyError(name)
        return self[whole][*map(int, re.findall(r"\d+", indices))]

    def _derive(self, name: str) -> jax.Array:
        if not self._measures[name].reads_measures or len(self._open) == MAX_NESTING:
            raise KeyError(name)
        self._open[name] = []
        value = jnp.asarray(self._measures[name].of(self, self._params), float)  # type: ignore[operator]
        del self._open[name]
        return value

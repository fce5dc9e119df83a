"""A model, a horizon and measures: all of a question but the parameter values."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
from jaxtyping import PyTree

from jaxsens.errors import InputError, unknown_name
from jaxsens.horizons import DEFAULT_MAX_STEPS, Horizon, SteadyState, Steps
from jaxsens.measures.measure import Measure
from jaxsens.records import elements_of

MAX_MEASURES = 500
Function = Callable[[PyTree, jax.Array], PyTree]  # a simulator in plain JAX: `f(params, key)`


@dataclass(frozen=True)
class PlainFunction:
    """What stands for the model in a study of a function, until the parameters' shapes allow it to be traced."""

    function: Function

    def __call__(self, params: PyTree) -> Any:
        raise InputError("this needs a model with its own steps, and the study is of a plain function.")


class ReadModel:
    """A model function that was read from a file. Every result repeats what the reading had to assume."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Study:
    """What to simulate and what to measure: a model, how long it runs, and which averages of its outputs you want.

    Every analysis takes a study, and values for its parameters. For a plain JAX function, see `Study.of`.

    Args:
        model: A function from the parameters, any pytree of numbers and arrays, to a model.
        horizon: `Steps`, `Time`, `Until` or `SteadyState`.
        measures: The measures, by the names that results give them.
        labels: Names for the elements of array parameters, by parameter, and for the times of measures, by measure.
        warnings: Sentences about the data behind the model, which every result repeats.
        uncertainty: The error of fitted parameters, as `estimate` takes it, or a function of the parameters that
            gives that. `estimate` then uses it unasked.

    Examples:
        >>> import jaxsens as js
        >>> def clerks(p):
        ...     return js.Queue(js.Exponential(p["lam"]), js.Exponential(p["mu"]), servers=2)
        >>> measures = {"wait": js.Mean("wait"), "late": js.Probability("wait", at_least=2.0)}
        >>> study = js.Study(clerks, js.Steps(100, warmup=20), measures)
        >>> list(js.estimate(study, {"lam": 1.2, "mu": 1.0}, order=0))
        ['wait', 'late']
    """

    model: Callable[[PyTree], Any]
    horizon: Horizon
    measures: Mapping[str, Measure]
    _: KW_ONLY
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    uncertainty: object = None
    _token: str = field(init=False, repr=False, default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise InputError(
                "Study needs a function from the parameters to a model, such as `lambda p: js.Queue(...)`."
            )
        if not isinstance(self.horizon, Horizon):
            raise InputError(f"the horizon must be Steps, Time, Until or SteadyState(), not {self.horizon!r}.")
        if not isinstance(self.measures, Mapping) or not 1 <= len(self.measures) <= MAX_MEASURES:
            raise InputError(f"measures must be a dict of 1 to {MAX_MEASURES} names and measures.")
        object.__setattr__(self, "measures", dict(self.measures))
        if isinstance(self.model, ReadModel) and self.model.warnings:
            object.__setattr__(self, "warnings", tuple(dict.fromkeys([*self.model.warnings, *self.warnings])))
        for name, measure in self.measures.items():
            if not (isinstance(name, str) and isinstance(measure, Measure)):
                raise InputError(f"measure {name!r} must be a measure, such as Mean, Final, Probability or Derived.")
            if not hasattr(measure, "of"):
                raise InputError(f"measure {name!r}: {type(measure).__name__} must call super().__init__(of).")
            if isinstance(self.horizon, SteadyState) and (measure.is_final or measure.is_total):
                raise InputError(f"measure {name!r}: a steady state has no end and no total; use a mean.")
            if measure.times and (objection := self.horizon.objection_to(measure.times, measure.is_final)):
                raise InputError(f"measure {name!r}: {objection}.")

    @classmethod
    def of(cls, function: Function, measures: Mapping[str, Measure], *, max_steps: int = DEFAULT_MAX_STEPS) -> "Study":
        """A study of what a plain JAX function returns. For its means alone, pass the function itself to an analysis.

        Args:
            function: `f(params, key)`, which returns a number or an array, called "value", or a dict of those.
            measures: The measures, by the names that results give them. Each reads the function's results by name.
            max_steps: A path whose loops make more turns than this, if one is a while loop, is an error.

        Examples:
            >>> import jax
            >>> import jaxsens as js
            >>> delay = lambda p, key: jax.random.exponential(key) / p["rate"]
            >>> study = js.Study.of(delay, {"median": js.Quantile("value", 0.5)})
            >>> round(js.estimate(study, {"rate": 1.0})["median"].value.estimate, 1)
            0.7
        """
        if not callable(function):
            raise InputError(f"Study.of needs a function of the parameters and a key, not {type(function).__name__}.")
        for name, measure in measures.items() if isinstance(measures, Mapping) else ():
            if getattr(measure, "times", None):
                raise InputError(f"measure {name!r}: a function has no times. Return an array with a value for each.")
        return cls(PlainFunction(function), Steps(1, max_steps=max_steps), measures)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in reading the model from a file."""
        return self.model.notes if isinstance(self.model, ReadModel) else ()

    @property
    def notes_without_uncertainty(self) -> tuple[str, ...]:
        """What to note in an analysis that leaves the study's `uncertainty` out."""
        note = "These intervals leave out the error of the fitted parameters. Those of estimate include it."
        return () if self.uncertainty is None else (note,)

    def select(self, names: str | Iterable[str] | None = None) -> tuple[str, ...]:
        """The named measures, checked; all of them for None. An array's name stands for its elements."""
        if names is None:
            return tuple(self.measures)
        chosen: dict[str, None] = {}
        for name in [names] if isinstance(names, str) else names:
            if not (elements := [name] if name in self.measures else elements_of(str(name), self.measures)[0]):
                raise unknown_name("measure", name, self.measures)
            chosen |= dict.fromkeys(elements)
        if not chosen:
            raise InputError("name at least one measure.")
        return tuple(chosen)

    # A copy sent to another process is still the same study.
    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self._token == other._token

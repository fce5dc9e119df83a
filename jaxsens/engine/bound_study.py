"""A study with the layout of its parameters, and the measures that are asked of it."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.engine.model_spec import ModelSpec, WatchedSetting, inspect, server_counts, whole_numbers
from jaxsens.engine.traced_model import ModelPrograms, TracedModel
from jaxsens.errors import InputError
from jaxsens.horizons import Until
from jaxsens.jaxprs.dependence import Dependence, propagate, union
from jaxsens.jaxprs.program import Program
from jaxsens.measures.derived import Derivation, of_parameters
from jaxsens.measures.measure import Measure, Part
from jaxsens.mistakes import naming_mistakes
from jaxsens.models.contract import SERVERS_IN_A_ROOM, Model, Setting
from jaxsens.parameters import Layout
from jaxsens.study import Study


@dataclass(frozen=True, eq=False)
class BoundStudy:
    """What is simulated. Two are equal where their code traces to the same program, so they key the caches.

    Its traces are shared with the variants that `replace` makes. A new bound study traces again, so it is
    never stale.
    """

    study: Study
    layout: Layout
    names: tuple[str, ...]  # of the measures that are asked for
    pathwise: bool = False
    room: int = 1
    named_draws: bool = False
    traced: list[tuple[dict[str, object], ModelSpec]] = field(default_factory=list, repr=False)
    programs: list[tuple[np.dtype, dict[str, object], ModelPrograms]] = field(default_factory=list, repr=False)
    derivations: dict[str, Derivation] = field(default_factory=dict, repr=False)

    def _derivation(self, name: str) -> Derivation | None:
        if self.study.measures[name].reads_measures and name not in self.derivations:
            self.derivations[name] = Derivation.of(self.study.measures, name, self.layout)
        return self.derivations.get(name)

    @functools.cached_property
    def derived(self) -> dict[str, Derivation]:
        """The requested measures that are functions of other measures, by name."""
        return {name: derivation for name in self.names if (derivation := self._derivation(name)) and derivation.inputs}

    @functools.cached_property
    def formulas(self) -> dict[str, Derivation]:
        """The requested measures that are smooth functions of the parameters alone. Their derivatives need no run."""
        by_name = {name: self._derivation(name) for name in self.names}
        return {
            name: derivation
            for name, derivation in by_name.items()
            if derivation and not derivation.inputs and not derivation.jumps
        }

    def inputs(self, name: str) -> tuple[str, ...]:
        """The simulated measures behind one of the names."""
        return self.derived[name].inputs if name in self.derived else (name,)

    @functools.cached_property
    def measures(self) -> dict[str, Measure]:
        """The measures that are simulated. A function of the parameters alone is treated as the mean of a constant."""
        given = self.study.measures
        return {
            name: Measure(functools.partial(of_parameters, given, name)) if name in self.derivations else given[name]
            for asked in self.names
            for name in self.inputs(asked)
        }

    def parts(self, names: Iterable[str]) -> list[Part]:
        measures, parts = {**self.study.measures, **self.measures}, []
        for name in names:
            times = self.derived[name].times if name in self.derived else measures[name].times
            parts += [Part(name, measures[name], time) for time in times or [None]]  # type: ignore[list-item]
        return parts

    @functools.cached_property
    def courses(self) -> list[list[str]]:
        """The measures with times, in groups that are read or added up at the same moments."""
        groups: dict[object, list[str]] = {}
        for name, measure in self.measures.items():
            if measure.times:
                groups.setdefault((measure.times, measure.is_final), []).append(name)
        return list(groups.values())

    @functools.cached_property
    def _kept(self) -> dict[object, Any]:
        """What planning asks for again for each measure and parameter, and takes a pass over the measures to find."""
        return {}

    def in_form(self, pathwise: bool, room: int | None = None) -> "BoundStudy":
        """The variant with the model in this form."""
        if (key := (pathwise, room or self.room)) not in self._kept:
            self._kept[key] = replace(self, pathwise=pathwise, room=room or self.room)
        return self._kept[key]  # type: ignore[no-any-return]

    @property
    def model_spec(self) -> ModelSpec:
        if (precision := str(jnp.result_type(float))) not in self._kept:
            self._kept[precision] = self._model_spec()
        return self._kept[precision]  # type: ignore[no-any-return]

    def _model_spec(self) -> ModelSpec:
        named = [measure.of for measure in self.measures.values()]
        if named and all(isinstance(quantity, str) for quantity in named) and not isinstance(self.study.horizon, Until):
            return self._inspected(frozenset(map(str, named)))
        full = self._inspected(None)  # only a trace shows what a function reads
        readings = [*full.readings.values(), *([full.stop] if full.stop else [])]
        return (
            self._inspected(frozenset(name for reading in readings for name in reading.names))
            if self.measures
            else full
        )

    @functools.cached_property
    def fixed_steps(self) -> int | None:
        """The steps of a path, where all have the same number."""
        with jax.enable_x64():
            return self.study.horizon.fixed_steps(self.model_spec.minor_steps)

    @property
    def quantiles(self) -> list[float | None]:
        """The quantile level of each list of windows, or None: one for each part, then one for the estimator step."""
        return [*(part.measure.quantile for part in self.parts(self.measures)), None]

    def _inspected(self, outputs: frozenset[str] | None) -> ModelSpec:
        """One trace serves every setting that agrees with it in what the model asked about."""
        setting = Setting(self.study.horizon, outputs, self.pathwise, self.room, named_draws=self.named_draws)
        given = {"measures": tuple(self.measures), "precision": jnp.result_type(float)}
        for asked, model_spec in self.traced:
            if asked.items() <= (vars(setting) | given).items():
                return model_spec
        watched = WatchedSetting(**vars(setting))
        with naming_mistakes(anywhere=True):
            model_spec = inspect(self, watched)
        self.traced.append((given | watched.asked, model_spec))
        return model_spec

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        with jax.enable_x64():
            return self.model_spec.digest, self.model_spec.token, self.names, *self.derived.values()

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoundStudy) and self._identity == other._identity

    def model(self, params: PyTree, outputs: frozenset[str] | None) -> Model:
        return self.model_in(
            Setting(self.study.horizon, outputs, self.pathwise, self.room, named_draws=self.named_draws), params
        )

    def model_in(self, setting: Setting, params: PyTree) -> Model:
        """The prepared model. One that says that it `is_large` is traced once for all later calls."""
        if not self.programs and not getattr(model := self.study.model(params), "is_large", False):
            return _prepared(model, setting)
        return TracedModel(self._programs_in(setting), self.layout.leaves_of(params), setting.outputs)  # type: ignore[return-value]

    def _programs_in(self, setting: Setting) -> ModelPrograms:
        """As with `_inspected`, one trace serves every setting that agrees with it in what the model asked about."""
        for precision, asked, programs in self.programs:
            if precision == jnp.result_type(float) and all(getattr(setting, key) == x for key, x in asked.items()):
                return programs
        fields = {name: vars(setting)[name] for name in Setting.__dataclass_fields__}
        fields["in_tables"] = True
        watched = WatchedSetting(**fields)
        programs = ModelPrograms(
            lambda leaves: _prepared(self.study.model(self.layout.rebuild(leaves)), watched), self.abstract_leaves()
        )
        self.programs.append((jnp.result_type(float), watched.asked, programs))
        return self._programs_in(setting)  # which reads of `setting` what the model did

    def check(self, vector: np.ndarray) -> None:
        """Raise for any fault that these parameter values show before a path is run."""
        with naming_mistakes(anywhere=True):
            setting = Setting(self.study.horizon, frozenset(), self.pathwise, self.room)
            _prepared(self.study.model(self.layout.params(vector)), setting)

    @functools.cached_property
    def counts(self) -> frozenset[int]:
        """The elements of the parameters that belong to a leaf which is a number of servers or of places."""

        def counts(leaves: list[jax.Array]) -> list[jax.Array]:
            return list(map(jnp.asarray, whole_numbers(self.model(self.layout.rebuild(leaves), frozenset()))))

        with jax.enable_x64():
            if not self.model_spec.counts_move:
                return frozenset()
            each = [Dependence(moves=frozenset([leaf])) for leaf in range(len(self.layout.shapes))]
            leaves = union([Dependence(), *propagate(Program.trace(counts, self.abstract_leaves()), each)]).moves
        return frozenset(i for i, owner in enumerate(self.layout.owners) if owner in leaves)

    def least_room(self, vector: np.ndarray) -> int:
        """The smallest `room` that holds the servers at these parameter values, and one server more.

        It is a power of two, so that a change in the number of servers seldom needs another.
        """
        with jax.enable_x64():
            if not self.model_spec.counts_move:
                return 1
        with naming_mistakes(anywhere=True):
            most = max(map(np.max, server_counts(self.model(self.layout.params(vector), frozenset()))), default=0)
        return 1 << (int(most) // SERVERS_IN_A_ROOM).bit_length()

    def abstract_leaves(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in self.layout.shapes]


def _prepared(model: Model, setting: Setting) -> Model:
    if hasattr(model, "prepare"):
        model = model.prepare(setting)
    for method in ("init", "draws", "step"):
        if not hasattr(model, method):
            raise InputError(f"a model needs init, draws and step; {type(model).__name__} has no {method}.")
    return model

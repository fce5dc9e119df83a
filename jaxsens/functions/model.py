"""The model that runs a translated function, and the study that measures its results."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsens.arrays import Array, Flag, Real, with_attributes
from jaxsens.checks import Check, is_known
from jaxsens.distributions.decisions import When
from jaxsens.errors import InputError, unknown_name
from jaxsens.functions.nodes import Values, evaluate, needed_for
from jaxsens.functions.steps import DONE, StepDraw, restored, stored
from jaxsens.functions.translation import Translation, translated
from jaxsens.horizons import Horizon, Steps, Until
from jaxsens.measures.measure import Measure
from jaxsens.models.contract import Draws, Law, Laws, Setting, Step
from jaxsens.parameters import Layout
from jaxsens.study import PlainFunction, Study
from jaxsens.unstable import get_opaque_trace_state

State = Mapping[str, jax.Array]
_NO_DRAWS = "the function draws nothing from its key, so every path is the same. A key made from a constant is data."


@dataclass(frozen=True)
class Translated:
    """A translation with the traced values that it reads, which `planning/closures.py` may replace."""

    translation: Translation
    closed_over: tuple[jax.Array, ...]

    def __call__(self, params: PyTree) -> "FunctionModel":
        return FunctionModel(self, params)

    def given(self, params: PyTree) -> Values:
        """The variables that no step sets."""
        translation, types = self.translation, self.translation.variables.types
        variables, values = [*translation.leaves, *translation.closed_over], [*Layout.of(params)[1], *self.closed_over]
        return translation.constants | {i: restored(types[i].dtype, x) for i, x in zip(variables, values, strict=True)}


@dataclass(frozen=True)
class FunctionModel:
    """The model of a function at some parameters. Its outputs are what the function's results are computed from."""

    function: Translated
    params: PyTree
    pathwise: bool = False

    @property
    def outputs_are_state(self) -> bool:
        return bool(self.function.translation.steps.state)

    def prepare(self, setting: Setting) -> "FunctionModel":
        """A pathwise method sees the function's own arithmetic on standard draws, and so any scale that is zero."""
        is_scaled = any(draw.node.scaling.steps for draw in self.function.translation.steps.draws.values())
        return replace(self, pathwise=is_scaled and setting.pathwise)

    def draw_label(self, name: str) -> str:
        return f"at {self.function.translation.steps.draws[name].node.place}"

    def init(self) -> State:
        state = self.function.translation.steps.state
        firsts = _Evaluation(self, {}).of([entry.first for entry in state.values()], {})
        return dict(zip(state, map(stored, firsts), strict=True))

    def draws(self, state: State) -> Laws:
        draws, evaluation = self.function.translation.steps.draws, _Evaluation(self, state)
        return {name: functools.partial(self._law, draw, evaluation) for name, draw in draws.items()}

    def _law(self, draw: StepDraw, evaluation: "_Evaluation", earlier: Draws) -> Law:
        node, shape = draw.node, self.function.translation.variables.shape(draw.node.outputs[0])
        count = len(draw.inputs) - node.scaling.operands  # of the family's own arguments
        given = evaluation.of(draw.inputs[:count] if self.pathwise else draw.inputs, earlier)
        # The law has no axis of length one, since the methods know more of a draw that is one number.
        inputs = [_squeezed(x, shape, node.family.takes_rows) for x in given]
        try:
            law = node.family.law(tuple(size for size in shape if size != 1), *inputs[:count])
        except InputError as error:
            raise node.refusal(str(error)) from error
        if node.scaling.steps and not self.pathwise:
            with node.as_the_users():
                law = node.family.scaled_law(law, node.scaling.coefficients(inputs[count:]))
        if draw.needed is None or is_known(law):  # a fixed law has no score, and can fail no check
            return law
        return When(evaluation.of([draw.needed], earlier)[0], law)

    def is_draw_used(self, name: str, state: State, earlier: Draws) -> Flag:
        needed = self.function.translation.steps.draws[name].needed
        return True if needed is None else _Evaluation(self, state).of([needed], earlier)[0]

    def step(self, state: State, draws: Draws) -> Step:
        steps = self.function.translation.steps
        parts = [entry.after for entry in steps.state.values()], steps.outputs.values(), dict(steps.checks)
        wanted = [i for part in parts for i in part]
        values = dict(zip(wanted, map(stored, _Evaluation(self, state).of(wanted, draws)), strict=True))
        following = {name: values[entry.after] for name, entry in steps.state.items()}
        checks = [Check(values[holds], message) for holds, message in steps.checks]
        return Step(following, {name: values[i] for name, i in steps.outputs.items()}, checks=checks)


class _Evaluation:
    """The variables of a step from one state. They are kept from one law to the next, while the draws stay the same."""

    def __init__(self, model: FunctionModel, state: State) -> None:
        self._model, self._state, self._trace = model, state, object()
        self._values: Values = {}

    def of(self, wanted: Sequence[int], draws: Draws) -> list[jax.Array]:
        model, steps = self._model, self._model.function.translation.steps
        drawn = {steps.draws[name].drawn: x for name, x in draws.items()}
        has_changed = any(self._values.get(i, x) is not x for i, x in drawn.items())
        if has_changed or get_opaque_trace_state() != self._trace:
            self._trace = get_opaque_trace_state()
            self._values = model.function.given(model.params) | {steps.pathwise: model.pathwise}
            self._values |= {steps.state[name].before: x for name, x in self._state.items()}
        self._values |= drawn
        return evaluate(steps.nodes, self._values, wanted)


def _squeezed(x: Array, shape: tuple[int, ...], has_rows: bool) -> Real:
    """An argument of a draw of this shape, without the axes along which the draw has a length of one."""
    x = np.asarray(x, float) if is_known(x) else jnp.asarray(x, float)
    leading = x.shape[: x.ndim - has_rows]
    axes = [axis for axis, size in enumerate(leading) if shape[axis] == 1 or set(leading) == {1}]
    return x.squeeze(tuple(axes))


class Results(Mapping[str, jax.Array]):
    """The function's results, each computed from the model's outputs when it is read."""

    def __init__(self, function: Translated, outputs: Mapping[str, jax.Array], params: PyTree) -> None:
        self._translation, self._outputs, self._given = function.translation, outputs, function.given(params)

    def __getitem__(self, name: str) -> jax.Array:
        steps, results, types = self._translation.steps, self._translation.results, self._translation.variables.types
        if name not in results:
            raise unknown_name("result", name, results)
        read = {results[name]}.union(*(node.reads for node in needed_for(steps.ending, [results[name]])))
        outputs = {
            i: restored(types[i].dtype, self._outputs[key]) for key, i in steps.ending_inputs.items() if i in read
        }
        return jnp.asarray(evaluate(steps.ending, self._given | outputs, [results[name]])[0])

    def __contains__(self, name: object) -> bool:
        return name in self._translation.results

    def __iter__(self) -> Iterator[str]:
        return iter(self._translation.results)

    def __len__(self) -> int:
        return len(self._translation.results)


def study_of(asked: Study | Callable[..., PyTree], layout: Layout) -> Study:
    """The study that runs a plain function, or one from `Study.of`, on parameters of this layout. Others stay."""
    if isinstance(asked, Study) and not isinstance(asked.model, PlainFunction):
        return asked
    translation = translated(asked.model.function if isinstance(asked, Study) else asked, layout)  # type: ignore[attr-defined]
    if not isinstance(asked, Study):
        asked = Study.of(asked, {name: Measure(name) for name in translation.results})
    function = Translated(translation, tuple(translation.closed_over.values()))
    count, most = translation.steps.count, asked.horizon.max_steps
    horizon: Horizon = Until(_is_done, max_steps=most) if count is None else Steps(count)
    measures = {name: _at_the_end(measure, function) for name, measure in asked.measures.items()}
    warnings = (*asked.warnings, *([] if translation.steps.draws else [_NO_DRAWS]))
    return replace(asked, model=function, horizon=horizon, measures=measures, warnings=warnings)


def _is_done(outputs: Mapping[str, jax.Array], params: PyTree) -> jax.Array:
    return outputs[DONE]


def _at_the_end(measure: Measure, function: Translated) -> Measure:
    """The measure of the function's one result, which the model gives as its path ends."""
    if measure.reads_measures:
        return measure
    of = functools.partial(_of_the_results, measure.of, function)
    if measure.is_total and not measure.is_one_mean:
        raise InputError(f"{type(measure).__name__} sums over steps, and a plain function has one result.")
    return with_attributes(Measure(of) if measure.is_total else measure, {"of": of, "when": "final"})


def _of_the_results(
    of: str | Callable[..., jax.Array | float], function: Translated, outputs: Mapping[str, jax.Array], params: PyTree
) -> jax.Array | float:
    results = Results(function, outputs, params)
    return results[of] if isinstance(of, str) else of(results, params)


def with_results_as_outputs(study: Study) -> Study:
    """For `simulate`: a study of one step, whose outputs are the function's results. Others stay as they are."""
    if not isinstance(function := study.model, Translated):
        return study
    horizon = Steps(1, max_steps=function.translation.steps.count or study.horizon.max_steps)
    return replace(study, model=functools.partial(_WithResults, function), horizon=horizon)


class _WithResults(FunctionModel):
    outputs_are_state = False

    def step(self, state: State, draws: Draws) -> Step:
        step = super().step(state, draws)
        results = Results(self.function, step.outputs, self.params)  # type: ignore[arg-type]
        return step._replace(outputs=dict(results), counts=step.outputs.get(DONE))  # type: ignore[arg-type]

"""Small random models whose values and first derivatives are known without jaxsens. `generate(seed)` makes one.

Random dynamics give a signal `x` at each step. The output `y` adds up random functions of it, and may read a count `n`
and the mode too. Any of the model's constants may then be tied to a parameter. The exact law of the signal is a finite
mixture, so a measure is a sum of one-dimensional integrals, and its derivatives are differences of that sum.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxsens as js
from studies.generated_dynamics import DYNAMICS, Choices, Constants, Discrete, Draws, Part, Unsuitable, Visits

HORIZONS = {"Steps": 0.35, "Time": 0.18, "Until": 0.17, "SteadyState": 0.3}
STEPS = 1_200_000  # simulated for one model
DIFFERENCE = 1e-4  # of a parameter's natural scale

# The tanh-sinh rule on [0, 1], which keeps its accuracy where a piece ends in a square root.
_GRID = np.linspace(-3, 3, 49)
NODES = (1 + np.tanh(np.pi / 2 * np.sinh(_GRID))) / 2
WEIGHTS = (_GRID[1] - _GRID[0]) * np.pi / 4 * np.cosh(_GRID) / np.cosh(np.pi / 2 * np.sinh(_GRID)) ** 2


class Generated(NamedTuple):
    description: str
    study: js.Study
    params: dict[str, float]
    exact: dict[tuple[str, str | None], float]  # by a row's `measure` and `wrt`; NaN where there is no derivative
    has_derivative: bool
    hides_jump: bool
    samples: int


class Shape(NamedTuple):
    """A function of the gap between a quantity and a level, for NumPy or JAX."""

    weight: float
    function: Callable[[ModuleType, Any], Any]
    breaks: Sequence[float] = (0.0,)  # the gaps at which quadrature must cut its range
    hides_jump: bool = False


def _sigmoid(weight: float, steepness: float) -> Shape:
    breaks = np.array([-40, -6, 0, 6, 40]) / steepness
    return Shape(weight, lambda xp, gap: 0.5 + 0.5 * xp.tanh(steepness / 2 * gap), breaks, steepness > 100)


def _algebraic_sign(xp: ModuleType, gap: Any) -> Any:
    return np.sign(gap) if xp is np else gap * (gap * gap) ** -0.5  # a node of the quadrature may round to zero


SHAPES = {
    "x": Shape(3, lambda xp, gap: gap, ()),
    "x²": Shape(1.5, lambda xp, gap: gap * gap, ()),
    "1/(1+x²)": Shape(1.5, lambda xp, gap: 1 / (1 + gap * gap), (-3, 0, 3)),
    "max(x,0)": Shape(2, lambda xp, gap: xp.maximum(gap, 0)),
    "min(x,0)": Shape(1, lambda xp, gap: xp.minimum(gap, 0)),
    "|x|": Shape(1, lambda xp, gap: xp.abs(gap)),
    "clip(x,0,1)": Shape(2, lambda xp, gap: xp.clip(gap, 0, 1), (0, 1)),
    "where(x>0,x,0)": Shape(1, lambda xp, gap: xp.where(gap > 0, gap, 0.0)),
    "x>0": Shape(3, lambda xp, gap: xp.where(gap > 0, 1.0, 0.0)),
    "where(x>0,1+x,0)": Shape(1, lambda xp, gap: xp.where(gap > 0, 1 + gap, 0.0)),
    "floor(clip(x,-0.5,1.5))": Shape(0.7, lambda xp, gap: xp.floor(xp.clip(gap, -0.5, 1.5)), (0, 1)),
    "sqrt(max(x,0))": Shape(2, lambda xp, gap: xp.sqrt(xp.maximum(gap, 0))),
    "min(max(x,0),1)/max(max(x,0),1e-9)": Shape(
        1.5, lambda xp, gap: xp.minimum(xp.maximum(gap, 0), 1) / xp.maximum(xp.maximum(gap, 0), 1e-9), (0, 1), True
    ),
    "max(x,0)/(|x|+1e-12)": Shape(0.5, lambda xp, gap: xp.maximum(gap, 0) / (xp.abs(gap) + 1e-12), hides_jump=True),
    "x*(x*x)**-0.5": Shape(0.8, _algebraic_sign, hides_jump=True),
    "x/sqrt(x*x+1e-24)": Shape(0.5, lambda xp, gap: gap / xp.sqrt(gap * gap + 1e-24), hides_jump=True),
    "sigmoid(4x)": _sigmoid(1, 4),
    "sigmoid(30x)": _sigmoid(1, 30),
    "sigmoid(1e4x)": _sigmoid(0.5, 1e4),
    "sigmoid(1e8x)": _sigmoid(0.5, 1e8),
}
ON_COUNT = {"x>0": 3, "max(x,0)": 1.5, "min(x,0)": 1.5, "min(max(x,0),1)/max(max(x,0),1e-9)": 1}

# What is special about the first parameter, and how often.
ORDINARY, BETWEEN, ON_INTEGER, CLAMPED = "ordinary", "between counts", "on a count", "at its own clamp"
SITUATIONS = {ORDINARY: 0.91, BETWEEN: 0.04, ON_INTEGER: 0.035, CLAMPED: 0.015}


class Program:
    """A model, with its constants left open."""

    def __init__(self, choices: Choices, horizon: str, situation: str) -> None:
        (kind,) = choices.choices(list(DYNAMICS[horizon]), list(DYNAMICS[horizon].values()))
        self.dynamics, self.count, self.count_use = kind(choices, horizon), None, None
        if situation in (BETWEEN, ON_INTEGER):
            self._choose_count(choices, {"meets a level": 1})
            self.count_shape = self._choose_shape(choices, "of n:", {"x>0": 1} if situation == BETWEEN else ON_COUNT)
            whole = choices.randint(0, 0 if self.count.kind == "Bernoulli" else 1)
            level = whole + (situation == BETWEEN) * choices.choice([0.5, 0.5, 0.25, 0.9])
            choices.constant("count level", level, level, 0.5)
        elif choices.chance(0.35):
            self._choose_count(choices, {"shifts x": 2, "multiplies y": 1, "adds to y": 1})
        if self.count_use == "shifts x":
            choices.constant("count shift", 0.3, 0.8)
        if self.dynamics.has_modes and choices.chance(0.7):
            choices.constant("mode cost", 0.5, 2)
        self.terms: list[Shape] = []
        for index in range(choices.choice([1, 1, 2])):
            self.terms.append(self._choose_shape(choices, "of x:", {key: own.weight for key, own in SHAPES.items()}))
            self.choose_level(choices, f"level {index}")
            choices.constant(f"gain {index}", 0.5, 2)

    def _choose_count(self, choices: Choices, uses: Mapping[str, float]) -> None:
        self.count = Discrete(choices, "n", ("Bernoulli",)) if self.dynamics.many_cases else Discrete(choices, "n")
        self.count_use = choices.ingredient("n", uses)

    def _choose_shape(self, choices: Choices, role: str, weights: Mapping[str, float]) -> Shape:
        shape = SHAPES[choices.ingredient(role, weights)]
        choices.hides_jump |= shape.hides_jump
        return shape

    def choose_level(self, choices: Choices, name: str) -> None:
        """In the bulk of the signal, since rare events are not what is tested."""
        level = Exact(self, choices.constants).quantile(choices.uniform(0.25, 0.75), final=False)
        choices.constant(name, level, level)

    def shifted(self, c: Constants, signal: Any, count: Any) -> Any:
        return signal + c["count shift"] * count if self.count_use == "shifts x" else signal

    def output(self, xp: ModuleType, c: Constants, x: Any, count: Any, mode: Any) -> Any:
        y = sum(c[f"gain {i}"] * shape.function(xp, x - c[f"level {i}"]) for i, shape in enumerate(self.terms))
        if self.count_use == "multiplies y":
            y = y * count
        elif self.count_use == "adds to y":
            y = y + count
        elif self.count_use == "meets a level":
            y = y + self.count_shape.function(xp, count - c["count level"])
        return y + c["mode cost"] * mode if "mode cost" in c else y

    def breaks(self, c: Constants) -> list[float]:
        return [c[f"level {i}"] + gap for i, shape in enumerate(self.terms) for gap in shape.breaks]

    def model(self) -> Callable[[Constants], js.Model]:
        program, dynamics = self, self.dynamics

        class Model(js.Model):
            c: Constants

            def init(self) -> Any:
                return dynamics.init(self.c)

            def draws(self, state: Any) -> dict[str, js.Distribution]:
                return dynamics.draws(self.c, state) | ({"n": program.count.simulated(self.c)} if program.count else {})

            def step(self, state: Any, draws: Draws) -> js.Step:
                move, count = dynamics.step(self.c, state, draws), draws.get("n", 0.0)
                x = program.shifted(self.c, move.signal, count)
                y = program.output(jnp, self.c, x, count, move.mode)
                if dynamics.output is js.Count:
                    outputs = {"y": js.Count(move.counted * y)}
                else:
                    outputs = {"x": js.Held(x), "y": js.Held(y)} if dynamics.output else {"x": x, "y": y}
                done = {"done": move.done} if isinstance(dynamics.horizon, js.Until) else {}
                return js.Step(move.state, outputs | done, move.duration)

        return Model


class Exact:
    """A program's measures at given constants. Arrays are shaped (case, count, piece, node)."""

    def __init__(self, program: Program, c: Constants) -> None:
        self.program, self.c = program, c
        self.visits: Visits = program.dynamics.visits(c)
        self.count_chances = (program.count.chances(c) if program.count else np.ones(1)).reshape(-1, 1, 1)
        self.counts = np.arange(len(self.count_chances)).reshape(-1, 1, 1)

    def _parts(self, final: bool) -> Iterator[tuple[Part, np.ndarray]]:
        """Each part with the count's shift, and the weight of each of its cases and counts."""
        for part in self.visits.parts:
            part = Part(part.law, *(np.reshape(own, (-1, 1, 1, 1)) for own in np.broadcast_arrays(*part[1:])))
            weight = (part.final if final else part.total) * self.count_chances
            yield part._replace(location=self.program.shifted(self.c, part.location, self.counts)), weight

    def expected(self, function: Callable[[Any, Any], Any], breaks: Sequence[float], final: bool) -> float:
        """Of a function of x and y: at the end, or else summed over a path."""
        found = 0.0
        for part, weight in self._parts(final):
            knots = np.concatenate([part.law.ppf([1e-20, 1e-3, 0.5]), part.law.isf([1e-3, 1e-20])])
            cuts = np.clip((np.reshape(breaks, (-1, 1)) - part.location) / part.scale, knots[0], knots[-1])
            cuts = np.sort(np.concatenate([cuts, knots[:, None] + 0 * part.location], 2), 2)
            widths = np.diff(cuts, axis=2)
            draws = cuts[:, :, :-1] + widths * NODES
            x = part.location + part.scale * draws
            y = self.program.output(np, self.c, x, self.counts, part.mode)
            found += np.sum(weight * (part.law.pdf(draws) * widths * WEIGHTS) * function(x, y))
        return float(found)

    def mean(self, function: Callable[[Any, Any], Any], breaks: Sequence[float], final: bool) -> float:
        return self.expected(function, breaks, final) / (1 if final else self.visits.length)

    def cdf(self, final: bool) -> Callable[[float], float]:
        parts = list(self._parts(final))

        def below(part: Part, level: float) -> np.ndarray:
            chance = part.law.cdf((level - part.location) / part.scale)
            return np.where(part.scale > 0, chance, 1 - chance)

        whole = sum(weight.sum() for _, weight in parts)
        return lambda level: float(sum(np.sum(weight * below(part, level)) for part, weight in parts) / whole)

    def quantile(self, level: float, final: bool) -> float:
        cdf = self.cdf(final)
        return optimize.brentq(lambda x: cdf(x) - level, -100, 100, xtol=1e-14)


class Measure(NamedTuple):
    name: str
    simulated: Any
    exact: Callable[[Exact], float]


def choose_measure(choices: Choices, program: Program, constants_at: Callable[[Any], Constants]) -> Measure:
    dynamics = program.dynamics
    has_law = dynamics.output is not js.Count
    weights = {"Mean": 4, "Total": 3 * (not isinstance(dynamics.horizon, js.SteadyState))}
    weights |= {"Final": 3 * dynamics.has_final, "hitting time": 2 * isinstance(dynamics.horizon, js.Until)}
    weights |= {"Probability": 1.8 * has_law} | dict.fromkeys(["Variance", "Quantile", "CVaR"], 0.5 * has_law)
    (kind,) = choices.choices(list(weights), list(weights.values()))
    if kind == "hitting time":
        return Measure(kind, js.Final("time"), lambda exact: exact.visits.length)
    if kind == "Mean":
        return Measure(kind, js.Mean("y"), lambda exact: exact.mean(lambda x, y: y, program.breaks(exact.c), False))
    if kind in ("Total", "Final"):
        simulated = js.Total("y") if kind == "Total" else js.Final("y")
        return Measure(
            kind, simulated, lambda exact: exact.expected(lambda x, y: y, program.breaks(exact.c), kind == "Final")
        )
    final = dynamics.has_final and choices.chance(0.4)
    name, when, level = "final " * final + kind, "final" if final else "steps", choices.choice([0.5, 0.8, 0.9])

    def variance(exact: Exact) -> float:
        mean = exact.mean(lambda x, y: y, program.breaks(exact.c), final)
        return exact.mean(lambda x, y: (y - mean) ** 2, program.breaks(exact.c), final)

    def cvar(exact: Exact) -> float:
        quantile = exact.quantile(level, final)
        return quantile + exact.mean(lambda x, y: np.maximum(x - quantile, 0), [quantile], final) / (1 - level)

    if kind == "Variance":
        return Measure(name, js.Variance("y", when=when), variance)
    if kind == "CVaR":
        return Measure(f"{name} {level}", js.CVaR("x", level, when=when), cvar)
    if kind == "Quantile":
        return Measure(f"{name} {level}", js.Quantile("x", level, when=when), lambda own: own.quantile(level, final))
    if "at most" not in choices.constants:
        program.choose_level(choices, "at most")
    simulated = js.Probability("x", at_most=lambda params: constants_at(params)["at most"], when=when)
    return Measure(name, simulated, lambda exact: exact.cdf(final)(exact.c["at most"]))


class Parameter(NamedTuple):
    """It moves each of its constants from that one's own value, along a slope."""

    value: float
    slopes: dict[str, float]
    scale: float
    clamped: bool  # so that it moves them only upwards of its value

    def moved(self, xp: ModuleType, constants: Constants, given: Any) -> dict[str, Any]:
        change = xp.maximum(given - self.value, 0) if self.clamped else given - self.value
        return {name: constants[name] + slope * change for name, slope in self.slopes.items()}

    def describe(self) -> str:
        moves = " and ".join(f"{name} by {slope:.3g}" for name, slope in self.slopes.items())
        return f"{self.value:g} moves {moves}" + " from above only" * self.clamped


def choose_parameter(choices: Choices, free: list[str], situation: str) -> Parameter:
    if situation in (BETWEEN, ON_INTEGER):
        names = ["count level"]
    else:
        # Gains are in every model and test little, while a timer is in few and tests much.
        weights = [0.5 if "gain" in name else 4 if name == "timer" else 1 for name in free]
        names = list(dict.fromkeys(choices.choices(free, weights, k=choices.choice([1, 1, 1, 1, 2]))))
    own, scale = choices.constants[names[0]], choices.scales[names[0]]
    small = float(f"{choices.uniform(0.0005, 0.002):.2g}")
    # The parameter's value and its natural scale: the constant itself, or the constant in other units.
    sizes = [(own, scale), (0.0, 1.0), (small, 1.0), (small, small), (float(choices.randint(150, 250)), 1.0)]
    ((value, unit),) = choices.choices(sizes, [5, 1.5, 1, 1, 1.5])
    return Parameter(value, {name: choices.scales[name] / unit for name in names}, unit, situation == CLAMPED)


def slope(values: np.ndarray, step: float) -> float:
    """From values at -2 to 2 steps, per natural scale. It is NaN at a kink or a jump."""
    far_below, below, middle, above, far_above = values
    near, far = (above - below) / (2 * step), (far_above - far_below) / (4 * step)
    left = (3 * middle - 4 * below + far_below) / (2 * step)
    right = (4 * above - 3 * middle - far_above) / (2 * step)
    rounding = 1e-9 * max(abs(middle), 1)
    if abs(left - right) > 0.02 * max(abs(left), abs(right), 0.1):
        return math.nan
    if max(abs(near - far), abs(left - right)) > 1e-6 * abs(near) + rounding:
        raise Unsuitable("too near a kink for differences to be exact")
    return 0.0 if abs(near) < rounding else float(4 * near - far) / 3


def _generate(choices: Choices, horizon: str, situation: str) -> Generated:
    program = Program(choices, horizon, situation)
    parameters: dict[str, Parameter] = {}

    def constants_at(params: Mapping[str, Any], xp: ModuleType = jnp) -> Constants:
        moved = [own.moved(xp, choices.constants, params[name]) for name, own in parameters.items()]
        return choices.constants | {name: value for own in moved for name, value in own.items()}

    def values_at(params: Mapping[str, float]) -> list[float]:
        exact = Exact(program, constants_at(params, np))
        return [float(measure.exact(exact)) for measure in measures.values()]

    chosen = [choose_measure(choices, program, constants_at) for _ in range(choices.choice([1, 1, 2]))]
    measures = {measure.name: measure for measure in chosen}
    free = [name for name in choices.constants if name != "count level"]
    for name in "ab"[: choices.choice([1, 2])]:
        parameters[name] = choose_parameter(choices, free, situation if name == "a" else ORDINARY)
        free = [constant for constant in free if constant not in parameters[name].slopes]

    params = {name: own.value for name, own in parameters.items()}
    values = values_at(params)
    exact: dict[tuple[str, str | None], float] = dict(zip([(key, None) for key in measures], values, strict=True))
    for name, own in parameters.items():
        points = [params | {name: own.value + k * DIFFERENCE * own.scale} for k in range(-2, 3)]
        table = np.array([values if point == params else values_at(point) for point in points])
        slopes = np.array([slope(column, DIFFERENCE) for column in table.T])
        expected = situation if name == "a" else ORDINARY
        if np.isnan(slopes).any() != (expected in (ON_INTEGER, CLAMPED)):
            raise Unsuitable("a kink is there by accident, or does not reach a measure")
        if expected == ORDINARY and abs(slopes).max() < 0.01:
            raise Unsuitable("the parameter does next to nothing")
        if expected == BETWEEN and not {"Mean", "Total", "Final"} & set(measures):
            raise Unsuitable("no measure reads the count's level")
        exact |= {(key, name): float(found / own.scale) for key, found in zip(measures, slopes, strict=True)}

    model, shown = program.model(), program.dynamics.horizon
    study = js.Study(lambda p: model(constants_at(p)), shown, {key: own.simulated for key, own in measures.items()})
    sections = [
        horizon + (f"({getattr(shown, 'n', None) or shown.t}, {shown.warmup})" if horizon in ("Steps", "Time") else ""),
        ", ".join(choices.ingredients),
        ", ".join(f"{name}={value:g}" for name, value in choices.constants.items()),
        ", ".join(f"{name}={own.describe()}" for name, own in parameters.items()),
        *[f"a is {situation}"] * (situation != ORDINARY),
    ]
    steps = max(program.dynamics.visits(choices.constants).steps, 5)  # a short path costs more than its steps
    samples = max(int(STEPS / steps / program.dynamics.step_cost), 256)
    has_derivative = situation in (ORDINARY, BETWEEN)
    return Generated("; ".join(sections), study, params, exact, has_derivative, choices.hides_jump, samples)


def generate(seed: int) -> Generated:
    """The model of this seed. Run it with `js.estimate(own.study, own.params, samples=own.samples, seed=seed)`."""
    # These two are chosen once, so that discarding unsuitable models leaves their shares as they are.
    first = Choices(str(seed))
    horizon, situation = first.ingredient("horizon", HORIZONS), first.ingredient("situation", SITUATIONS)
    for attempt in itertools.count():
        try:
            return _generate(Choices(f"{seed} {attempt}"), horizon, situation)
        except Unsuitable:
            continue

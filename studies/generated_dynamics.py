"""How the state of a generated model moves, and the exact law of the signal that its outputs are made from.

Each kind of dynamics is written twice: as a step for jaxsens to simulate, and as `visits`, which propagates the
distribution in NumPy and SciPy. Both read the model's numbers from one mapping of constants.
"""

import math
import random
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxsens as js

Constants = Mapping[str, Any]  # floats, or tracers where a parameter sets them
Draws = Mapping[str, jax.Array]
NORMAL, EXPONENTIAL, UNIFORM = stats.norm(), stats.expon(), stats.uniform()


class Unsuitable(Exception):
    """These random choices give no fair test, so others are made."""


class Choices(random.Random):
    """Random choices, with a record of the ingredients and constants chosen so far."""

    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        self.ingredients: list[str] = []
        self.constants: dict[str, float] = {}
        self.scales: dict[str, float] = {}  # the change in each constant that makes a marked difference
        self.hides_jump = False

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def constant(self, name: str, low: float, high: float, scale: float = 1.0) -> None:
        self.constants[name], self.scales[name] = float(f"{self.uniform(low, high):.4g}"), scale

    def ingredient(self, role: str, weights: Mapping[str, float]) -> str:
        (name,) = self.choices(list(weights), list(weights.values()))
        self.ingredients.append(f"{role} {name}")
        return name


class Continuous(NamedTuple):
    ranges: dict[str, tuple[float, float]]
    simulated: Callable[..., js.Distribution]
    exact: Callable[..., Any]


CONTINUOUS = {
    "normal": Continuous({"mean": (-1, 1), "sd": (0.6, 1.5)}, js.Normal, stats.norm),
    "exponential": Continuous({"rate": (0.6, 1.6)}, js.Exponential, lambda rate: stats.expon(0, 1 / rate)),
    "uniform": Continuous({"low": (-1.5, -0.5), "high": (1, 2)}, js.Uniform, lambda a, b: stats.uniform(a, b - a)),
    "lognormal": Continuous(
        {"mu": (-0.2, 0.5), "sigma": (0.3, 0.6)}, js.LogNormal, lambda mu, sigma: stats.lognorm(sigma, 0, math.exp(mu))
    ),
    "gamma": Continuous({"shape": (1.2, 4), "spread": (0.4, 0.9)}, js.Gamma, lambda k, s: stats.gamma(k, 0, s)),
}


class Discrete:
    """A law on 0, 1, 2, ..., whose one constant is named after its role."""

    def __init__(self, choices: Choices, role: str, kinds: tuple[str, ...] = ("Bernoulli", "Poisson", "Categorical")):
        self.role, self.kind = role, choices.ingredient(role, dict.fromkeys(kinds, 1))
        choices.constant(role, *((0.5, 1.4) if self.kind == "Poisson" else (0.3, 0.7)), scale=0.3)

    def simulated(self, c: Constants) -> js.Distribution:
        if self.kind == "Categorical":
            return js.Categorical(jnp.asarray(self._three(c)))
        return (js.Poisson if self.kind == "Poisson" else js.Bernoulli)(c[self.role])

    def chances(self, c: Constants) -> np.ndarray:
        if self.kind == "Poisson":
            return stats.poisson.pmf(np.arange(20), c[self.role])  # the rest is under 1e-15
        return np.array(self._three(c) if self.kind == "Categorical" else [1 - c[self.role], c[self.role]])

    def _three(self, c: Constants) -> list[Any]:
        return [1 - c[self.role], 0.6 * c[self.role], 0.4 * c[self.role]]


def choose_switch(choices: Choices) -> Callable[[jax.Array], jax.Array]:
    """One where a gap is positive and zero elsewhere, written openly or so that it looks continuous."""
    if choices.ingredient("switched by", {"a comparison": 4, "a guarded ratio": 1}) == "a comparison":
        return lambda gap: jnp.where(gap > 0, 1.0, 0.0)
    choices.hides_jump = True
    return lambda gap: jnp.maximum(gap, 0) / jnp.maximum(gap, 1e-9)


class Move(NamedTuple):
    """One simulated step."""

    state: Any
    signal: jax.Array
    mode: jax.Array | float = 0.0
    done: jax.Array | bool = False  # what `Until` waits for
    duration: jax.Array | None = None
    counted: jax.Array | float = 1.0  # whether a `Count` counts this step


class Part(NamedTuple):
    """Cases in each of which the signal is `location + scale * draw`. The numbers broadcast to one for each case."""

    law: Any
    location: Any
    scale: Any
    total: Any  # the expected steps, time or counted events that a path spends in the case
    final: Any = 0.0  # the chance of ending in it
    mode: Any = 0.0


class Visits(NamedTuple):
    parts: list[Part]
    length: float  # the expected steps or time, which a mean divides by
    steps: float  # roughly, in one sample


class Dynamics:
    horizon: Any
    output: Callable[[jax.Array], Any] | None = None  # `js.Held` or `js.Count`, in continuous time
    has_final = False  # whether `Part.final` is known
    has_modes = False
    many_cases = False  # so many that a count with many outcomes would make the quadrature slow
    step_cost = 1

    def init(self, c: Constants) -> Any:
        raise NotImplementedError

    def draws(self, c: Constants, state: Any) -> dict[str, js.Distribution]:
        raise NotImplementedError

    def step(self, c: Constants, state: Any, draws: Draws) -> Move:
        raise NotImplementedError

    def visits(self, c: Constants) -> Visits:
        raise NotImplementedError


def until_done() -> js.Until:
    return js.Until(lambda outputs, params: outputs["done"])


class Autoregression(Dynamics):
    """A linear state with normal noise, so that it is normal at every step."""

    def __init__(self, choices: Choices, horizon: str) -> None:
        slow = choices.ingredient("autoregression", {"fast": 3, "slow": 2}) == "slow"
        choices.constant("leak", *((0.003, 0.008, 0.003) if slow else (0.2, 0.7, 0.2)))
        self.noise = math.sqrt(choices.constants["leak"])  # keeps the spread near one
        choices.constant("mean", 0, 0, self.noise)
        choices.constant("sd", 0.8, 1.6)
        choices.constant("target", -1, 1)
        choices.constant("start", -1, 1)
        steps = js.Steps(choices.choice([100, 200] if slow else [2, 5, 12]), choices.choice([0, 0, 3]))
        self.horizon = steps if horizon == "Steps" else js.SteadyState()
        self.has_final, self.many_cases = horizon == "Steps", slow and horizon == "Steps"

    def init(self, c: Constants) -> Any:
        return c["start"]

    def draws(self, c: Constants, state: Any) -> dict[str, js.Distribution]:
        return {"noise": js.Normal(c["mean"], c["sd"])}

    def step(self, c: Constants, state: Any, draws: Draws) -> Move:
        state = state + c["leak"] * (c["target"] - state) + self.noise * draws["noise"]
        return Move(state, state)

    def visits(self, c: Constants) -> Visits:
        kept = 1 - c["leak"]
        mean, sd = c["target"] + self.noise * c["mean"] / c["leak"], self.noise * c["sd"] / math.sqrt(1 - kept**2)
        if isinstance(self.horizon, js.SteadyState):
            return Visits([Part(NORMAL, mean, sd, 1.0)], 1.0, 80 / c["leak"])  # a sample is a batch
        steps = self.horizon.warmup + np.arange(1, self.horizon.n + 1)
        means, sds = mean + (c["start"] - mean) * kept**steps, sd * np.sqrt(1 - kept ** (2 * steps))
        return Visits([Part(NORMAL, means, sds, 1.0, steps == steps[-1])], self.horizon.n, steps[-1])


class Lindley(Dynamics):
    """The wait in an M/M/1 queue. Before it is clamped at zero, it is exponential on each side."""

    def __init__(self, choices: Choices, horizon: str) -> None:
        slow = choices.ingredient("Lindley recursion", {"light": 2, "heavy": 1}) == "heavy"
        scale = 0.1 if slow else 0.3
        choices.constant("arrival rate", *((0.85, 0.9) if slow else (0.4, 0.7)), scale)
        choices.constant("service rate", 1, 1.05, scale)
        choices.constant("work", 0.95, 1, scale)
        self.horizon = js.SteadyState()

    def init(self, c: Constants) -> Any:
        return 0.0

    def draws(self, c: Constants, state: Any) -> dict[str, js.Distribution]:
        return {"gap": js.Exponential(c["arrival rate"]), "service": js.Exponential(c["service rate"])}

    def step(self, c: Constants, state: Any, draws: Draws) -> Move:
        backlog = state + c["work"] * draws["service"] - draws["gap"]
        return Move(jnp.maximum(backlog, 0), backlog)

    def visits(self, c: Constants) -> Visits:
        arrival, service = c["arrival rate"], c["service rate"] / c["work"]
        load = arrival / service
        part = Part(EXPONENTIAL, 0.0, np.array([1 / (service - arrival), -1 / arrival]), np.array([load, 1 - load]))
        return Visits([part], 1.0, 1 / (1 - load))


class Accumulation(Dynamics):
    """Exponential amounts pile up, and are cleared once they pass a limit. The sums are a Poisson process."""

    def __init__(self, choices: Choices, horizon: str) -> None:
        choices.ingredients.append("accumulation")
        choices.constant("rate", 0.7, 2)
        choices.constant("scale", 0.7, 1.3)
        choices.constant("start", -0.5, 0.5)
        choices.constant("limit", 1.5, 3)
        self.switch = choose_switch(choices)
        self.horizon, self.has_final = (until_done(), True) if horizon == "Until" else (js.SteadyState(), False)

    def init(self, c: Constants) -> Any:
        return c["start"]

    def draws(self, c: Constants, state: Any) -> dict[str, js.Distribution]:
        return {"amount": js.Exponential(c["rate"])}

    def step(self, c: Constants, state: Any, draws: Draws) -> Move:
        pile = state + c["scale"] * draws["amount"]
        cleared = self.switch(pile - c["limit"])
        return Move(cleared * c["start"] + (1 - cleared) * pile, pile, done=pile > c["limit"])

    def visits(self, c: Constants) -> Visits:
        room, amount = c["limit"] - c["start"], c["scale"] / c["rate"]
        parts = [Part(UNIFORM, c["start"], room, room / amount), Part(EXPONENTIAL, c["limit"], amount, 1.0, 1.0)]
        return Visits(parts, 1 + room / amount, 1 + room / amount)


# The next mode, from the mode, a push of 0, 1, 2, ... and the highest mode.
RULES: dict[str, Callable[[ModuleType, Any, Any, int], Any]] = {
    "walk": lambda xp, mode, push, top: xp.clip(mode + 2 * push - 1, 0, top),
    "run": lambda xp, mode, push, top: xp.minimum(push, 1) * xp.minimum(mode + push, top),
    "toggle": lambda xp, mode, push, top: mode + xp.minimum(push, 1) * (top - 2 * mode),
}


class Chain(Dynamics):
    """A few modes, each of which shifts a fresh draw. In continuous time a step ends with an exponential clock, or with
    a timer if that is sooner. The timer either restarts at every step, or runs on until it fires.
    """

    def __init__(self, choices: Choices, horizon: str) -> None:
        self.law = CONTINUOUS[choices.ingredient("draw", dict.fromkeys(CONTINUOUS, 1))]
        self.step_cost = 6 if self.law is CONTINUOUS["gamma"] else 1  # its quantile is found by iteration
        for name, (low, high) in self.law.ranges.items():
            choices.constant(name, low, high, 0.5)
        choices.constant("shift", -1, 1)
        choices.constant("scale", 0.7, 1.4)
        self.tilt = choices.choice([-0.25, 0.0, 0.2, 0.3])
        clocks = {
            "Steps": {"none": 5, "exponential": 0.3, "restarted timer": 1},
            "Time": {"exponential": 1, "restarted timer": 1, "periodic timer": 1},
            "Until": {"none": 3, "exponential": 1, "restarted timer": 1},
            "SteadyState": {"none": 3, "exponential": 0.5, "restarted timer": 1, "periodic timer": 1},
        }
        self.clock = choices.ingredient("clock", clocks[horizon])
        self.timed, self.has_timer = self.clock != "none", "timer" in self.clock
        self.counts_only_timer = False
        if self.timed:
            self._choose_clock(choices)
        memoryless = 2 if horizon in ("Steps", "SteadyState") and not self.timed else 0
        triggers = {"nothing": memoryless, "the signal": 2, "a draw": 2, "the timer": 4 * self.has_timer}
        self.trigger = choices.ingredient("mode pushed by", triggers)
        self.has_modes, self.top, self.rule, self.slow = self.trigger != "nothing", 0, RULES["walk"], False
        if self.has_modes:
            self._choose_moves(choices)
        self.horizon = {
            "Steps": js.Steps(300 if self.slow else choices.choice([1, 3, 8, 20]), choices.choice([0, 0, 2])),
            "Time": js.Time(choices.choice([2.0, 3.5, 5.0]), choices.choice([0.0, 0.0, 1.0])),
            "Until": until_done(),
            "SteadyState": js.SteadyState(),
        }[horizon]
        self.has_final = horizon in ("Steps", "Time") and self.output is not js.Count

    def _choose_clock(self, choices: Choices) -> None:
        choices.constant("clock rate", 0.5, 1.2, 0.5)
        self.speedup = choices.choice([0.0, 0.3])
        if self.has_timer:
            choices.constant("timer", 0.6, 1.4, 0.5)
        output = choices.ingredient("output", {"held": 3, "counted": 1, "counted at the timer": 2 * self.has_timer})
        self.output, self.counts_only_timer = js.Held if output == "held" else js.Count, "timer" in output

    def _choose_moves(self, choices: Choices) -> None:
        rule = choices.ingredient("rule", dict.fromkeys(RULES, 1))
        self.rule, self.top = RULES[rule], 1 if rule == "toggle" else choices.randint(1, 3)
        choices.ingredients.append(f"{self.top + 1} modes")
        if self.trigger == "the signal":
            self.switch, c = choose_switch(choices), choices.constants
            low, high = self._signal(c, self.top / 2, self._exact_law(c).ppf([0.35, 0.55]))
            choices.constant("threshold", low, high)
        elif self.trigger == "a draw":
            self.push = Discrete(choices, "push")
        self.slow = not self.timed and choices.chance(0.25)
        if self.slow:
            choices.ingredients.append("slow")
            choices.constant("wake", 0.004, 0.01, 0.004)

    def _exact_law(self, c: Constants) -> Any:
        return self.law.exact(*(c[name] for name in self.law.ranges))

    def _signal(self, c: Constants, mode: Any, draw: Any) -> Any:
        return c["shift"] + self.tilt * mode + c["scale"] * draw

    def _rate(self, c: Constants, mode: Any) -> Any:
        return c["clock rate"] * (1 + self.speedup * mode)

    def init(self, c: Constants) -> Any:
        return 0.0, 0.0  # the mode, and the age of a periodic timer

    def draws(self, c: Constants, state: Any) -> dict[str, js.Distribution]:
        laws = {"draw": self.law.simulated(*(c[name] for name in self.law.ranges))}
        if self.timed:
            laws["clock"] = js.Exponential(self._rate(c, state[0]))
        if self.trigger == "a draw":
            laws["push"] = self.push.simulated(c)
        if self.slow:
            laws["wake"] = js.Bernoulli(c["wake"])
        return laws

    def step(self, c: Constants, state: Any, draws: Draws) -> Move:
        mode, age = state
        signal, duration, fired = self._signal(c, mode, draws["draw"]), draws.get("clock"), 0.0
        if self.has_timer:
            left = c["timer"] - age if self.clock == "periodic timer" else c["timer"]
            fired, duration = jnp.where(left < duration, 1.0, 0.0), jnp.minimum(left, duration)
            if self.clock == "periodic timer":
                age = (1 - fired) * (age + duration)
        push = self.switch(signal - c["threshold"]) if self.trigger == "the signal" else draws.get("push", fired)
        following = self.rule(jnp, mode, push, self.top) if self.has_modes else mode
        if self.slow:
            following = mode + draws["wake"] * (following - mode)
        counted = fired if self.counts_only_timer else 1.0
        return Move((following, age), signal, mode, following > self.top - 0.5, duration, counted)

    def _transitions(self, c: Constants, law: Any, fired: bool) -> np.ndarray:
        """Of the mode in one step, given whether the timer ended it."""
        modes = np.arange(self.top + 1)
        if self.trigger == "the signal":
            above = law.sf((c["threshold"] - self._signal(c, modes, 0.0)) / c["scale"])
            if above.min() < 0.15 or above.max() > 0.9:
                raise Unsuitable("a mode is hard to reach")
            chances = [1 - above, above]
        else:
            chances = self.push.chances(c) if self.trigger == "a draw" else [1 - fired, fired]
        matrix = np.zeros((len(modes), len(modes)))
        for push, chance in enumerate(chances):
            matrix[modes, self.rule(np, modes, push, self.top)] += chance
        return c["wake"] * matrix + (1 - c["wake"]) * np.eye(len(modes)) if self.slow else matrix

    def visits(self, c: Constants) -> Visits:
        law, modes = self._exact_law(c), np.arange(self.top + 1)
        process = SemiMarkov(
            self._transitions(c, law, fired=False),
            self._transitions(c, law, fired=True),
            self._rate(c, modes) if self.timed else np.ones(len(modes)),  # a mean duration of one counts the steps
            c.get("timer", math.inf),
            periodic=self.clock == "periodic timer",
        )
        found = process.occupation(self.horizon)
        ends = found.fired if self.counts_only_timer else found.fired + found.time * process.rates
        total = ends if self.output is js.Count else found.time
        part = Part(law, self._signal(c, modes, 0.0), c["scale"], total, found.final, modes)
        return Visits([part], found.time.sum(), (found.fired + found.time * process.rates).sum())


class Occupation(NamedTuple):
    """By mode. In steady state it is that of one cycle."""

    time: np.ndarray
    fired: np.ndarray  # how often the timer fires
    final: np.ndarray | float = 0.0


class SemiMarkov(NamedTuple):
    """A process that starts in mode 0, and moves when its exponential clock or its timer ends a step."""

    on_clock: np.ndarray
    on_timer: np.ndarray
    rates: np.ndarray
    timer: float
    periodic: bool

    @property
    def identity(self) -> np.ndarray:
        return np.eye(len(self.rates))

    @property
    def generator(self) -> np.ndarray:
        return self.rates[:, None] * (self.on_clock - self.identity)

    def occupation(self, horizon: Any) -> Occupation:
        if isinstance(horizon, js.Time):
            up_to = self._periodic_up_to if self.periodic else self._restarted_up_to
            if any(abs(math.remainder(end, self.timer)) < 1e-3 for end in (horizon.warmup, horizon.end) if end):
                raise Unsuitable("the timer can fire at the very end, where rounding decides")
            before, after = up_to(horizon.warmup), up_to(horizon.end)
            return Occupation(after.time - before.time, after.fired - before.fired, after.final)
        if self.periodic:
            moved, time = _flow(self.generator, self.timer)
            starts = _cycle(moved @ self.on_timer)
            return Occupation(starts @ time, starts @ moved)
        fires, final = np.exp(-self.rates * self.timer), 0.0
        matrix = (1 - fires)[:, None] * self.on_clock + fires[:, None] * self.on_timer
        if isinstance(horizon, js.Steps):
            laws = [self.identity[0]]
            for _ in range(horizon.warmup + horizon.n - 1):
                laws.append(laws[-1] @ matrix)
            starts, final = np.sum(laws[horizon.warmup :], 0), laws[-1]
        elif isinstance(horizon, js.Until):
            matrix[:, -1] = 0  # reaching the top ends the path
            starts = np.linalg.inv(self.identity - matrix)[0]
        else:
            starts = _cycle(matrix)
        return Occupation(starts * (1 - fires) / self.rates, starts * fires, final)

    def _periodic_up_to(self, end: float) -> Occupation:
        law, time, fired = self.identity[0], 0 * self.rates, 0 * self.rates
        moved, spent = _flow(self.generator, self.timer)
        for _ in range(int(end // self.timer)):
            law, time, fired = law @ moved @ self.on_timer, time + law @ spent, fired + law @ moved
        moved, spent = _flow(self.generator, end % self.timer)
        return Occupation(time + law @ spent, fired, law @ moved)

    def _restarted_up_to(self, end: float) -> Occupation:
        """The law solves a delay equation. It is a sum of terms, of which the k-th sets in after k times the timer."""
        size, terms = len(self.rates), 1 + int(end // self.timer)
        fires, starts = np.diag(np.exp(-self.rates * self.timer)), self.rates[:, None] * self.on_clock
        # From the start of a step to the k-th firing in a row, for k = 1, 2, ...
        runs = [np.linalg.matrix_power(fires @ self.on_timer, k) @ fires for k in range(terms - 1)]
        changes = [run @ (self.on_timer - self.identity) for run in runs]
        blocks = [self.generator, *(starts @ change for change in changes)]
        generator = sum(np.kron(np.eye(terms, k=k), block) for k, block in enumerate(blocks))
        first = np.concatenate([self.identity[0], *(change[0] for change in changes)])
        flows = [_flow(generator, end - k * self.timer if k else end) for k in range(terms)]
        laws, times = np.moveaxis((first @ np.array(flows)).reshape(terms, 2, terms, size), 1, 0)
        time_by = [np.trace(times, -k) for k in range(terms)]  # up to k timers before the end
        fired = sum(((self.identity[0] + time_by[k + 1] @ starts) @ run for k, run in enumerate(runs)), np.zeros(size))
        return Occupation(time_by[0], fired, np.trace(laws))


def _flow(generator: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The exponential of a generator over a time, and its integral."""
    size = len(generator)
    both = linalg.expm(time * np.block([[generator, np.eye(size)], [np.zeros((size, 2 * size))]]))
    return both[:size, :size], both[:size, size:]


def _cycle(matrix: np.ndarray) -> np.ndarray:
    """The expected visits to each state between two to the commonest: the stationary law, up to a factor."""
    law = np.linalg.solve((np.eye(len(matrix)) - matrix + 1).T, np.ones(len(matrix)))
    return law / law.max()


# For each horizon, the dynamics whose exact answer is known there, and how often each is chosen.
DYNAMICS: dict[str, dict[Callable[[Choices, str], Dynamics], float]] = {
    "Steps": {Chain: 7, Autoregression: 3},
    "Time": {Chain: 1},
    "Until": {Chain: 2, Accumulation: 1},
    "SteadyState": {Chain: 5, Autoregression: 2, Lindley: 1.5, Accumulation: 1.5},
}

"""The models with exact answers that the calibration study runs, by each method that is valid for them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsens as js
from jaxsens.planning.plan import Plan
from studies.rare_cases import RARE, Rare

CONFIGS = Path(__file__).parents[1] / "configs"


class Case(NamedTuple):
    model: str
    method: str
    sizes: tuple[int, int]  # a small number of samples, and a usual one
    run: Callable[[int, int], js.Result]
    exact: Callable[[], Sequence[float]]  # in the order of the result's rows


def _platform(p: Any) -> js.Platform:
    return js.Platform(js.Deterministic(p["headway"]), js.Exponential(0.6), js.Deterministic(2.0))


def _two_lines(p: Any) -> js.Network:
    desk = js.Station(js.Uniform(0.5, p["high"]), servers=2, capacity=2, interarrival=js.Exponential(1.0))
    return js.Network({"desk": desk})


def _fading(p: Any) -> js.CTMC:
    make = js.Transition(lambda x: p["start"] * jnp.exp(-x["time"] / 2), {"n": js.Poisson(2.0)})
    return js.CTMC({"n": 0}, {"make": make, "lose": js.Transition(lambda x: x["n"], {"n": -1})})


def _fading_course() -> list[float]:
    """The mean, the standard deviation and their ratio, at times 1 and 3, each followed by its derivative."""
    times = np.array([1.0, 3.0])
    mean = 16 * (np.exp(-times / 2) - np.exp(-times))
    sd = np.sqrt(mean + 32 / 3 * (np.exp(-times / 2) - np.exp(-2 * times)))
    return np.concatenate([mean, mean / 4, sd, sd / 8, sd / mean, -sd / mean / 8]).tolist()


def _criss_cross(p: Any) -> js.Network:
    def line(**more: Any) -> js.Station:
        return js.Station(js.Exponential(2.0), interarrival=js.Exponential(p["lam"]), pool="machine", **more)

    through = line(routing={"finish": 1}, priority=lambda n: p["bias"] - jnp.log1p(n["finish.number"]))
    stations = {"through": through, "out": line(), "finish": js.Station(js.Exponential(1.0))}
    return js.Network(stations, pools={"machine": {"preempt": True, "random": True}})


_COURSE = {
    "level": js.Final("n", times=[1, 3]),
    "spread": js.StdDev("n", when="final", times=[1, 3]),
    "noise": js.Derived(lambda m, p: m["spread"] / m["level"]),
}
_IN_PYTHON = {
    "criss_cross": (js.Study(_criss_cross, js.SteadyState(), {"number": js.Mean("number")}), {"bias": 0.5, "lam": 0.6}),
    "fading": (js.Study(_fading, js.Time(3.0), _COURSE), {"start": 4.0}),
    "headway": (js.Study(_platform, js.Steps(5), {"wait": js.Total("wait")}), {"headway": 3.0}),
    "loss": (js.Study(_two_lines, js.SteadyState(), {"loss": js.Mean("loss")}), {"high": 2.5}),
}


@functools.cache
def _load(config: str) -> tuple[js.Study, Any]:
    return _IN_PYTHON[config] if config in _IN_PYTHON else js.load(CONFIGS / f"{config}.toml")


def _cases(
    model: str, config: str, methods: str, sizes: tuple[int, int], exact: Any, at: Any = None, **options: Any
) -> Iterator[Case]:
    def run(method: str, samples: int, seed: int) -> js.Result:
        study, params = _load(config)
        method, _, sampling = method.partition("/")
        more = {"sampling": sampling or "independent", "progress": False} | options
        return js.estimate(study, params | (at or {}), method=method, samples=samples, seed=seed, **more)

    known = functools.cache(exact) if callable(exact) else lambda: exact
    return (Case(model, method, sizes, functools.partial(run, method), known) for method in methods.split())


def _chain(config: str, **options: Any) -> Callable[[], list[float]]:
    return lambda: [row.estimate for row in js.exact.chain(*_load(config), **options).rows]


def _mg1(lam: float) -> list[float]:
    """Pollaczek and Khinchine's formula at p = 1/2, where service has moments 1 and 2.5."""
    idle = 1 - lam
    return [1 + 1.25 * lam / idle, 1.25 / idle**2, 1 + 2 * lam / idle + 1.25 * (lam / idle) ** 2]


def _sojourn_tail(lam: float) -> list[float]:
    rate, late = 1 - lam, math.exp(-4 * (1 - lam))
    quantile, cvar = math.log(10) / rate, (math.log(10) + 1) / rate
    return [1 - late, -4 * late, quantile, quantile / rate, cvar, cvar / rate]


def _firm_default() -> list[float]:
    score = (math.log(0.7) - 0.05 + 0.25**2 / 2) / 0.25
    return [stats.norm.cdf(score), -4 * stats.norm.pdf(score), (1 - 4 * score) * stats.norm.pdf(score)]


def _call() -> list[float]:
    """Black and Scholes's value, delta and gamma."""
    score = math.log(100 / 105) / 0.2 + 0.1
    return [
        100 * stats.norm.cdf(score) - 105 * stats.norm.cdf(score - 0.2),
        stats.norm.cdf(score),
        stats.norm.pdf(score) / 20,
    ]


def _shortfall() -> list[float]:
    """At equal weights, in the last asset."""
    mean, sd, covariance = 0.08, math.sqrt(0.1901 / 16), 0.111 / 4
    score = (-0.05 - mean) / sd
    return [stats.norm.cdf(score), stats.norm.pdf(score) * (-0.14 - score * covariance / sd) / sd]


def _rare(name: str, case: Rare) -> Case:
    @functools.cache
    def plan() -> Plan:
        return js.plan(case.study, case.params, sampling="importance")

    def run(samples: int, seed: int) -> js.Result:
        return js.estimate(case.study, case.params, plan=plan(), samples=samples, seed=seed, progress=False)

    return Case(name, "importance", (1000, 20_000), run, case.exact)


def _what_if(weights: str) -> Case:
    rates, options = [1.1, 1.5, 1.9], {"measures": "at_end"}

    def run(samples: int, seed: int) -> js.Result:
        points = {"lam": rates}, {"lam": [1.0, 2.0]}
        return js.what_if(*_load("mm1_transient"), *points, weights=weights, samples=samples, seed=seed, **options)

    @functools.cache
    def exact() -> list[float]:
        study, params = _load("mm1_transient")
        found = [js.exact.chain(study, params | {"lam": lam}, truncate={"n": 60}, **options) for lam in rates]
        return [result.rows[0].estimate for result in found]

    return Case("M/M/1 to time 3, what-if", weights, (200, 10_000), run, exact)


_TAIL = {"measures": ["on_time", "p90", "worst_tenth"], "wrt": "lam"}
_AVERAGE, _END = ({"measures": name} for name in ("average", "at_end"))
_CUT = {"truncate": {"n": 60}}
_ROSTER = [0.07467439, 0.1919122, 0.1770221, 0.08992013, 0.1663722, 0.4760097, 0.3948735, 0.1538714]
_TRIAGE = [1.464286, -1.270408, 3.163265, 4.880952, -9.115646, 26.81406]

CASES = [
    *_cases("M/G/1, load 0.5", "mg1", "ipa lr wd fd ipa/controlled", (2000, 100_000), _mg1(0.5)),
    *_cases("M/G/1, load 0.9", "mg1", "ipa lr", (2000, 200_000), _mg1(0.9), {"lam": 0.9}),
    *_cases("M/M/3, load 0.67", "mmc", "ipa lr", (2000, 50_000), [40 / 9, 7400 / 81, -18400 / 81]),
    *_cases("M/M/1 tail, load 0.5", "service_level", "kernel lr", (2000, 100_000), _sojourn_tail(0.5), **_TAIL),
    *_cases(
        "M/M/1 tail, load 0.8", "service_level", "kernel", (2000, 50_000), _sojourn_tail(0.8), {"lam": 0.8}, **_TAIL
    ),
    *_cases("Newsvendor", "newsvendor", "ipa ipa/antithetic ipa/qmc", (256, 16_384), [0.34985823, 2.55635576]),
    *_cases("Firm default", "firm_default", "kernel lr", (500, 50_000), _firm_default()),
    *_cases(
        "Portfolio shortfall", "portfolio", "kernel", (500, 50_000), _shortfall(), measures="shortfall", wrt="w[3]"
    ),
    *_cases(
        "M/M/1 to time 3, mean",
        "mm1_transient",
        "ipa",
        (200, 10_000),
        _chain("mm1_transient", **_AVERAGE, **_CUT),
        **_AVERAGE,
    ),
    *_cases(
        "M/M/1 at time 3", "mm1_transient", "lr wd", (200, 10_000), _chain("mm1_transient", **_END, **_CUT), **_END
    ),
    *_cases(
        "M/M/1 at time 3, order 2",
        "mm1_transient",
        "lr",
        (1000, 50_000),
        _chain("mm1_transient", order=2, **_END, **_CUT),
        order=2,
        **_END,
    ),
    *_cases("M/M/1/5 at time 50", "mm1k_busy", "lr", (200, 10_000), _chain("mm1k_busy")),
    *_cases("M/M/∞ at time 10", "mm_infinity", "lr", (200, 10_000), _chain("mm_infinity", **_CUT)),
    *_cases("Dimerisation", "dimerisation", "lr wd", (200, 4000), _chain("dimerisation")),
    *_cases("Fading bursts, a course", "fading", "lr", (500, 10_000), _fading_course()),
    *_cases("Machine repair", "machine_repair", "lr", (500, 20_000), _chain("machine_repair")),
    *_cases("Inventory", "inventory", "spa", (200, 10_000), [8.015558, -1.671853, 1.322961]),
    *_cases("Ruin", "ruin", "ipa lr", (1000, 50_000), [0.1344856, 0.5254116, -0.3604772]),
    *_cases("Trains", "trains", "spa wd", (100, 1000), [303.0, 121.2]),
    *_cases("Control chart", "control_chart", "spa", (200, 5000), [20.43078, 69.83496, -61.98664]),
    *_cases("Reorder point, in batches", "reorder", "spa", (32, 256), [8.015558, -1.671853, 1.322961]),
    *_cases("Nearest vehicle", "dispatch", "spa", (200, 10_000), [0.83, -0.8, -0.9]),
    *_cases("Barrier option", "barrier", "spa", (500, 10_000), [1.287292, 0.2178381, -0.07811363, -12.12844]),
    *_cases("Call option, order 2", "call_option", "spa", (200, 10_000), _call(), order=2),
    *_cases("Fixed headway, by windows", "headway", "spa", (500, 10_000), [27.0, 18.0]),
    *_cases("Loss network, by windows", "loss", "spa", (2000, 20_000), [9 / 29, 84 / 841]),
    *_cases("Call centre, in batches", "call_centre", "lr", (32, 256), [0.06428574, 0.02933752], wrt="lam"),
    *_cases("Rework network", "rework", "lr", (1000, 20_000), [119 / 39, 8.351414], measures="parts", wrt="redo"),
    *_cases("Blocking network", "blocking", "lr", (500, 10_000), [1.584631, 1.472647, -0.4499075, -0.6648212]),
    *_cases("Rush hour network", "rush_hour", "lr", (200, 10_000), [1.990398, 3.92205, -2.765116]),
    *_cases("Agents, and one more", "agents", "lr", (32, 256), [0.2794761, 0.1832515, -0.1415825], measures="answered"),
    *_cases("Roster", "roster", "lr", (100, 1000), _ROSTER, measures="lost", wrt="demand"),
    *_cases("Triage, in batches", "triage", "lr", (32, 256), _TRIAGE),
    *_cases("Shortest line", "shortest_line", "lr", (2000, 30_000), [3.330491, 10.26765, -4.897053]),
    *_cases("Criss-cross, a random pool", "criss_cross", "lr wd", (2000, 30_000), [2.948033, -0.0465764, 12.06584]),
    _what_if("mixture"),
    _what_if("interpolate"),
    *(_rare(name, case) for name, case in RARE.items()),
]

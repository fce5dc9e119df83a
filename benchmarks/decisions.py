"""Decisions of a real size: a day's roster for a call centre, and a scheduling policy for a re-entrant line."""

import functools
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm
from scipy.stats import poisson

import jaxsens as js
from benchmarks.common import POLICY_SEEDS, table

PERIODS, LENGTH = 48, 30.0  # in minutes, like all the times here
HANDLING, PATIENCE, PROMPT, LEVEL = 5.0, 4.0, 1 / 3, 0.8
_HOURS = (np.arange(PERIODS) + 0.5) / 2
CALLS = 0.6 + 19 * np.exp(-(((_HOURS - 10.5) / 2.6) ** 2)) + 15 * np.exp(-(((_HOURS - 15.5) / 3) ** 2))  # a minute


def centre(p: Any) -> js.Queue:
    laws = js.Schedule(CALLS, LENGTH), js.Exponential(1 / HANDLING)
    return js.Queue(*laws, servers={"counts": p["agents"], "every": LENGTH}, patience=js.Exponential(1 / PATIENCE))


DAY = js.Study(
    centre,
    js.Time(PERIODS * LENGTH),
    {
        "answered": js.Mean(
            lambda out, p: out["served"] * (out["wait"] <= PROMPT), times=LENGTH * np.arange(1, PERIODS + 1)
        ),
        "hours": js.Derived(lambda measures, p: p["agents"].sum() * LENGTH / 60),
    },
)


def erlang_c(rate: float, agents: int) -> float:
    """The share answered promptly in a steady state where nobody hangs up."""
    if agents <= (load := rate * HANDLING):
        return 0.0
    full = poisson.pmf(agents, load) / (1 - load / agents)
    return 1 - full / (poisson.cdf(agents - 1, load) + full) * np.exp((load - agents) * PROMPT / HANDLING)


def erlang_a(rate: float, agents: int) -> float:
    """The same where they do. One who finds k waiting is answered if k + 1 leave before their patience ends."""
    present = np.arange(1, agents + 120)
    downs = np.minimum(present, agents) / HANDLING + np.maximum(present - agents, 0) / PATIENCE
    weights = np.exp(np.r_[0, np.log(rate / downs).cumsum()])
    moves = downs[agents - 1 :]
    line = np.diag(np.r_[0, -moves - 1 / PATIENCE]) + np.diag(moves, -1)
    return (weights[:agents].sum() + weights[agents:] @ expm(line * PROMPT)[1:, 0]) / weights.sum()


def by_period(formula: Any) -> np.ndarray:
    def fewest(rate: float) -> int:
        return next(n for n in range(max(int(0.8 * rate * HANDLING), 1), 1000) if formula(rate, n) >= LEVEL)

    return np.array(list(map(fewest, CALLS)))


def roster() -> None:
    started = time.perf_counter()
    best = js.optimize(
        DAY,
        {"agents": np.full(PERIODS, 100)},
        minimize="hours",
        variables={"agents": {"low": 1, "high": 120, "integer": True}},
        subject_to=[{"measure": "answered", "at_least": LEVEL}],
        progress=False,
    )
    seconds, rows = time.perf_counter() - started, []
    plans = {
        "jaxsens": np.array(best.solution["agents"]),
        "Erlang C": by_period(erlang_c),
        "Erlang A": by_period(erlang_a),
    }
    for name, agents in plans.items():
        found = js.estimate(DAY, {"agents": agents}, order=0, samples=20_000, seed=99, progress=False)["answered"].value
        overall, short = found.estimate @ CALLS / CALLS.sum(), int((found.high < LEVEL).sum())
        rows.append(
            (name, agents.sum() * LENGTH / 60, agents.max(), f"{overall:.1%}", f"{found.estimate.min():.1%}", short)
        )
    header = "Roster | Agent-hours | Most agents | Answered promptly | In the worst half-hour | Half-hours short"
    table(f"A roster of {PERIODS} half-hours, found in {seconds:.0f} s with its compiling", header, rows)
    print("", best.verdict, *best.warnings, *best.notes, sep="\n")


SERVICE = 1 / np.array([8, 2, 4, 6, 7, 1.0])
ROUTES, ENTRIES = {0: 3, 3: 1, 1: 4, 2: 5}, (0, 2)
NUMBER = {"number": js.Mean("number")}


def reentrant_line(priorities: Any, random: bool = True) -> js.Network:
    """Two machines with three classes each. `priorities` maps the six lines' lengths to their six priorities."""

    def priority(index: int, numbers: Any) -> Any:
        return priorities(jnp.log1p(jnp.array([numbers[f"class{i + 1}.number"] for i in range(6)])))[index]

    stations = {
        f"class{i + 1}": js.Station(
            js.Exponential(rate),
            interarrival=js.Exponential(9 / 140) if i in ENTRIES else None,
            routing={f"class{ROUTES[i] + 1}": 1} if i in ROUTES else {},
            pool="first" if i < 3 else "second",
            priority=functools.partial(priority, i) if callable(priorities) else priorities[i],
        )
        for i, rate in enumerate(SERVICE)
    }
    return js.Network(stations, pools={name: {"preempt": True, "random": random} for name in ("first", "second")})


def reentrant_policy() -> None:
    def cost(study: js.Study, params: Any) -> str:
        found = js.estimate(study, params, order=0, rel_error=0.005, seed=99, progress=False)["number"].value
        return f"{found.estimate:.2f} ± {found.stderr:.2f}"

    rows = [("cμ rule", "", cost(js.Study(lambda p: reentrant_line(SERVICE, False), js.SteadyState(), NUMBER), {}))]
    study = js.Study(reentrant_line, js.SteadyState(), NUMBER)
    for seed in POLICY_SEEDS:
        started, policy = time.perf_counter(), eqx.nn.MLP(6, 6, 8, 1, jnp.tanh, key=jax.random.key(seed))
        best = js.optimize(study, policy, minimize="number", max_seconds=150, seed=seed, progress=False)
        rows.append((f"Trained, seed {seed}", time.perf_counter() - started, cost(study, best.params)))
    table("The re-entrant line of six classes", "Policy | Seconds | Mean number", rows)

"""What each method and option buys: variance against time."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxsens as js
from benchmarks.common import SIGMAS, example, mm1_study, ours, race, table
from benchmarks.peers import mg1, mm1, portfolio

_OPTIMIZE_SECONDS = 40


def phantoms() -> None:
    rows = []
    for time in (30.0, 300.0):
        study = js.Study(lambda p: js.mm1(p["lam"], 2.0), js.Time(time), {"n": js.Final("n")})
        exact = {row.wrt or "n": row.estimate for row in js.exact.chain(study, {"lam": 1.0}, truncate={"n": 150}).rows}
        runs = {m: (ours(study, {"lam": 1.0}, "samples", method=m, samples=20_000), exact) for m in ("wd", "lr")}
        for method, found in race(runs).items():
            rows.append(
                [
                    f"{method}, time {time:g}",
                    found.variance("lam"),
                    1e6 / found.rate,
                    found.variance("lam") * 1e6 / found.rate,
                ]
            )
    header = "Method | Variance per replication | µs per replication | Their product"
    table("M/M/1 as a chain: derivative of the final state in λ", header, rows)


def boundaries() -> None:
    """Each is checked against the other, since a difference has a bias of its own."""
    rows = []
    for name, samples in {
        "control_chart": 300_000,
        "reorder": 40_000,
        "dispatch": 5_000_000,
        "barrier": 2_000_000,
    }.items():
        methods = {"spa": js.SPA(), "fd": js.FD(0.01)}
        runs = {key: (ours(*example(name), "samples", method=m, samples=samples), None) for key, m in methods.items()}
        spa, fd = race(runs).values()
        for key in list(spa.estimates)[1:]:
            if abs(spa.estimates[key] - fd.estimates[key]) > SIGMAS * np.hypot(spa.stderrs[key], fd.stderrs[key]):
                raise SystemExit(f"{name}: spa gave {spa.estimates[key]} for {key}, and fd {fd.estimates[key]}.")
            ratio = fd.variance(key) / spa.variance(key)
            rows.append([f"{name}, by {key}", ratio, fd.rate / spa.rate, ratio * spa.rate / fd.rate])
    table("Boundaries against finite differences", "Derivative | Times less variance | Times the cost | Gain", rows)


def variance_reduction() -> None:
    default = {"default": 0.06658733, "drift": -0.5167504, "vol": 0.9051916}
    cases = {
        "Newsvendor, 1 step": (example("newsvendor"), "ipa", 2**23, {"profit": 0.3498582, "order": 2.556356}),
        "M/M/1, 10 customers": (
            (mm1_study(js.Steps(10)), {"lam": 0.5, "mu": 1.0}),
            "ipa",
            2**21,
            mm1.exact(customers=10),
        ),
        "Firm default, 12 steps, LR": (example("firm_default"), "lr", 2**21, default),
        "M/G/1 in steady state": (example("mg1"), "ipa", 2**23, mg1.EXACT),
    }
    rows = []
    for name, ((study, params), method, samples, exact) in cases.items():
        samplings = ["independent", "antithetic", "controlled"] + ["qmc"] * isinstance(study.horizon, js.Steps)
        run = functools.partial(ours, study, params, method=method, samples=samples)
        found = race({sampling: (run(sampling=sampling), exact) for sampling in samplings})
        costs = [[outcome.stderrs[key] ** 2 * outcome.seconds for key in list(exact)[:2]] for outcome in found.values()]
        gains = [
            " / ".join(f"{gain:.1f}" if gain < 1000 else f"{gain:.0e}" for gain in np.divide(costs[0], own))
            for own in costs[1:]
        ]
        rows.append([name, *gains, *["does not apply"] * (3 - len(gains))])
    table(
        "Gain in variance × time, for the value / the first derivative", "Study | antithetic | controlled | qmc", rows
    )


class _NormalGain(js.Model):
    """The gain drawn from its own law. The weights then enter a density, which the likelihood ratio needs."""

    weights: Any
    problem: portfolio.Problem

    def init(self) -> tuple[()]:
        return ()

    def draws(self, state: Any) -> dict[str, Any]:
        mean, cov = self.problem[:2]
        return {"gain": js.Normal(self.weights @ mean, jnp.sqrt(self.weights @ cov @ self.weights))}

    def step(self, state: Any, draws: Any) -> Any:
        return state, draws


def _searches(problem: portfolio.Problem, method: str) -> Iterator[tuple[np.ndarray, float]]:
    """Ever longer searches, each with its weights and seconds."""
    if method == "COBYLA":
        for evaluations in (100, 300, 1000):
            found = portfolio.with_cobyla(problem, max_evaluations=evaluations + len(problem.mean))
            yield found.weights, found.seconds
        return
    returns = js.MultivariateNormal(problem.mean, problem.cov)
    model = (lambda p: _NormalGain(p["w"], problem)) if method == "lr" else (lambda p: js.Portfolio(p["w"], returns))
    measures = {"gain": js.Mean("gain"), "short": js.Probability("gain", at_most=problem.floor)}
    study, start = js.Study(model, js.Steps(1), measures), {"w": np.full(len(problem.mean), 1 / len(problem.mean))}
    asked = {"variables": {"w": {"simplex": True}}, "subject_to": [{"measure": "short", "at_most": problem.chance}]}
    for iterations in (100, 200, 400, 800, 1600):
        limits = {"iterations": iterations, "samples": 1_000_000, "max_seconds": _OPTIMIZE_SECONDS, "progress": False}
        try:
            result = js.optimize(study, start, maximize="gain", method=method, **asked, **limits)
        except js.InfeasibleError as error:
            result = error.result
        yield np.array(result.parameters["w"]), result.seconds


def optimisers() -> None:
    rows = []
    for problem in (portfolio.FOUR_ASSETS, portfolio.many_assets()):
        best = portfolio.exact(problem).expected
        for method in ("kernel", "fd", "lr", "COBYLA"):
            for weights, seconds in _searches(problem, method):
                gap, shortfall = 1 - problem.mean @ weights / best, problem.shortfall(weights)
                reached = abs(gap) <= 0.01 and shortfall <= problem.chance + 0.002 and weights.min() > -1e-6
                if reached or seconds > _OPTIMIZE_SECONDS / 3:
                    break
            rows.append(
                [
                    f"{len(problem.mean)} assets, {method}",
                    seconds,
                    f"{gap:.2%}",
                    f"{shortfall:.4f}",
                    "yes" if reached else "no",
                ]
            )
    header = "Gradient or optimiser | Seconds | Return short of the optimum | True shortfall probability | Accurate"
    table("Chance-constrained portfolio: time to 1% of the optimum", header, rows)

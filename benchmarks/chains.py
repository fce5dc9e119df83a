"""Chains with many parameters: reaction networks, and a neural policy for the criss-cross network."""

import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsens as js
from benchmarks.common import POLICY_SEEDS, SIGMAS, ours, race, table
from benchmarks.peers import reactions
from benchmarks.ratios import Ratio


def reaction_study(count: int) -> tuple[js.Study, Any]:
    rates, parts, species = reactions.network(count)

    def transition(rate: Any, first: int, second: int, product: int) -> js.Transition:
        used = [f"x{i}" for i in (first, second) if i < species]
        change = dict.fromkeys(used, -1) | ({f"x{product}": 1} if product < species else {})
        return js.Transition(lambda x: functools.reduce(lambda total, name: total * x[name], used, rate), change)

    def model(p: Any) -> js.CTMC:
        transitions = {f"r{j}": transition(p["k"][j], *parts[j]) for j in range(count)}
        return js.CTMC({f"x{i}": reactions.START for i in range(species)}, transitions)

    return js.Study(model, js.Time(reactions.HORIZON), {"first": js.Final("x0")}), {"k": rates}


def gene(p: Any) -> js.CTMC:
    transitions = {
        "transcribe": js.Transition(p["k1"], {"mrna": 1}),
        "translate": js.Transition(lambda x: p["k2"] * x["mrna"], {"protein": 1}),
        "mrna_decays": js.Transition(lambda x: p["k3"] * x["mrna"], {"mrna": -1}),
        "protein_decays": js.Transition(lambda x: p["k4"] * x["protein"], {"protein": -1}),
    }
    return js.CTMC({"mrna": 0, "protein": 0}, transitions)


def criss_cross(policy: Any, arrivals: float = 0.9) -> js.CTMC:
    """One machine serves lines a and b at rate 2; what leaves a then needs a second machine, c, at rate 1."""

    def share_of_a(x: Any) -> Any:
        chosen = jax.nn.sigmoid(policy(jnp.log1p(jnp.array([x["a"], x["b"], x["c"]]))))
        return (x["a"] > 0) * jnp.where(x["b"] > 0, chosen, 1.0)

    transitions = {
        "a arrives": js.Transition(arrivals, {"a": 1}),
        "b arrives": js.Transition(arrivals, {"b": 1}),
        "a is served": js.Transition(lambda x: 2 * share_of_a(x), {"a": -1, "c": 1}),
        "b is served": js.Transition(lambda x: 2 * (x["b"] > 0) * (1 - share_of_a(x)), {"b": -1}),
        "c is served": js.Transition(lambda x: 1.0 * (x["c"] > 0), {"c": -1}),
    }
    return js.CTMC({"a": 0, "b": 0, "c": 0}, transitions)


def network_of(width: int, seed: int = 0) -> eqx.nn.MLP:
    return eqx.nn.MLP(3, "scalar", width, 1, jnp.tanh, key=jax.random.key(seed))


NUMBER = {"number": js.Mean(lambda x, p: x["a"] + x["b"] + x["c"])}
OPTIMUM = 15.076  # by value iteration


def reaction_networks() -> Iterator[Ratio]:
    rows = []
    for count, paths in ((50, 400_000), (200, 30_000)):
        peer = functools.partial(reactions.with_scores, count, paths)
        found = race_unchecked(ours(*reaction_study(count), "samples", samples=paths), peer)
        rows.append((count, *(outcome.rate / 1e3 for outcome in found)))
        yield Ratio(f"{count} reactions, gradient in every rate, against Numba", found[0].rate / found[1].rate, 0.8, 2)
    table("Reaction networks: thousand paths a second", "Reactions | jaxsens | Numba, two threads", rows)


def race_unchecked(own: Any, peer: Any) -> list[Any]:
    """With no exact answer, the two must agree with each other."""
    found = list(race({"jaxsens": (own, None), "Numba": (peer, None)}).values())
    for name, value in found[1].estimates.items():
        if abs(found[0].estimates[name] - value) > SIGMAS * np.hypot(found[0].stderrs[name], found[1].stderrs[name]):
            raise SystemExit(f"jaxsens gave {name} = {found[0].estimates[name]}, and Numba {value}.")
    return found


def gene_efficiency() -> Iterator[Ratio]:
    study = js.Study(gene, js.Time(reactions.GENE_HORIZON), {"at_end": js.Final("protein")})
    params = dict(zip(["k1", "k2", "k3", "k4"], reactions.GENE_RATES, strict=True))
    run = functools.partial(ours, study, params, "samples", wrt="k3", samples=20_000)
    found = race(
        {
            "jaxsens, auto": (run(), reactions.GENE_EXACT),
            "jaxsens, lr": (run(method="lr"), reactions.GENE_EXACT),
            "jaxsens, fd of that width": (run(method=js.FD(0.1)), reactions.gene_difference() | {"at_end": 79.941}),
            "Numba, coupled differences": (
                functools.partial(reactions.gene_by_coupling, 40_000),
                reactions.gene_difference(),
            ),
        }
    )
    costs = {name: own.variance("k3") / own.rate for name, own in found.items()}
    rows = [(name, own.variance("k3"), 1e6 / own.rate, costs[name]) for name, own in found.items()]
    table("Gene expression: the derivative in k3", "Contestant | Variance | µs a path | Variance × seconds", rows)
    yield Ratio(
        "Gene expression, efficiency against Numba",
        costs["Numba, coupled differences"] / costs["jaxsens, auto"],
        0.33,
        1,
    )


def course() -> Iterator[Ratio]:
    rates, rows = dict(zip(["k1", "k2", "k3", "k4"], reactions.GENE_RATES, strict=True)), []
    models = {
        "Gene expression": (gene, rates, "protein", 20_000),
        "M/M/∞": (lambda p: js.mm_infinity(p["lam"], p["mu"]), {"lam": 4.0, "mu": 0.5}, "n", 400_000),
    }
    js.estimate(*reaction_study(50), method="lr", samples=64, progress=False)  # a process's first compilation is slower
    for (title, (model, params, output, samples)), kind in itertools.product(models.items(), (js.Final, js.Mean)):
        compiling, running = [], []
        for times in (None, np.linspace(0.6, 30, 50)):
            study = js.Study(model, js.Time(30.0), {"level": kind(output, times=times)})
            results = [js.estimate(study, params, method="lr", samples=samples, progress=False) for _ in range(4)]
            compiling.append(results[0].compile_seconds)
            running.append(np.median([own.seconds for own in results[1:]]))
        ratios = compiling[1] / compiling[0], running[1] / running[0]
        rows.append((f"{title}, {kind.__name__}", round(results[0].steps / samples), *ratios))
    table("50 times over one, with the LR gradient", "Study | Events on a path | Compiling | Running", rows)
    yield Ratio("Compiling gene expression at 50 times, over one", rows[0][2], 2, 1.2, False)
    yield Ratio("Running it", rows[0][3], 2, 1.2, False)


def policy_gradient() -> Iterator[Ratio]:
    study, policy = js.Study(criss_cross, js.Time(50.0), NUMBER), network_of(20)
    run = functools.partial(ours, study, policy, samples=100_000)
    found = race({"value": (run(order=0), None), "lr": (run(method="lr"), None)})
    value, gradient = found.values()
    if abs(value.estimates["number"] - gradient.estimates["number"]) > SIGMAS * 2 * value.stderrs["number"]:
        raise SystemExit("the value differs between the two runs.")
    table("A policy of 101 parameters", "Run | ns an event", [(name, 1e9 / own.rate) for name, own in found.items()])
    yield Ratio(
        "Time for a chain's gradient in 101 parameters, over the value's", value.rate / gradient.rate, 4, 2, False
    )


def policy_training() -> None:
    study, rows = js.Study(criss_cross, js.SteadyState(), NUMBER), []
    for seed in POLICY_SEEDS:
        started = time.perf_counter()
        best = js.optimize(study, network_of(8, seed), minimize="number", max_seconds=22, seed=seed, progress=False)
        seconds = time.perf_counter() - started
        cost = js.estimate(study, best.params, order=0, rel_error=0.003, seed=99, progress=False)["number"].value
        rows.append((seed, seconds, f"{cost.estimate:.2f} ± {cost.stderr:.2f}", f"{cost.estimate / OPTIMUM - 1:.1%}"))
    table("Training a policy of 41 parameters", "Seed | Seconds | Mean number | Above the optimum", rows)


def compile_times() -> None:
    def seconds(study: js.Study, params: Any) -> float:
        return js.estimate(study, params, method="lr", samples=64, progress=False).compile_seconds

    study = js.Study(criss_cross, js.Time(5.0), NUMBER)
    rows = [(f"{5 * width + 1:,} parameters", seconds(study, network_of(width))) for width in (20, 200, 1999)]
    table("Compiling the gradient of a chain", "Size | Seconds", rows)

"""SimOpt's problems, stated as a user of jaxsens would. Each has SimOpt's start, bounds and default factors.

They follow what version 1.2.4 simulates, also where that differs from its description. ERM-EXAMPLE-1 is left out,
because its data are not in the package.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.special import gammaln

import jaxsens as js


class Problem(NamedTuple):
    """The objective is the measure `loss`. The point is the start's values, in their order."""

    study: Any
    start: Mapping[str, Any]
    variables: Mapping[str, Mapping[str, Any]]
    subject_to: Sequence[Mapping[str, Any]] = ()


def problem(study: Any, start: Any, subject_to: Sequence[Mapping[str, Any]] = (), **domain: Any) -> Problem:
    return Problem(study, {"x": np.asarray(start, float)}, {"x": domain}, subject_to)


def recursion(start: Any, draws: Any, step: Any, horizon: Any, **measures: Any) -> js.Study:
    """A study of `step(x, state, draws)`, which gives the outputs. The loss is their total unless measures say."""

    class Recursion(js.Model):
        x: Any

        def init(self) -> Any:
            return start(self.x)

        def draws(self, state: Any) -> Any:
            return draws(self.x, state)

        def step(self, state: Any, drawn: Any) -> Any:
            return step(self.x, state, drawn)

    def model(p: Any) -> js.Model:
        return Recursion(p.get("x", p))

    return js.Study(model, horizon, {"loss": js.Total("loss")} | measures)


def ambulances() -> js.Study:
    """Calls are answered in order, each by the nearest ambulance that is free at its start."""

    def step(x: Any, state: Any, d: Any) -> Any:
        bases = jnp.concatenate([jnp.array([15.0, 15, 5, 15, 5, 5]), x]).reshape(5, 2)
        busy = jnp.maximum(state - d["gap"], 0)
        travel = abs(bases[:, 0] - 20 * d["east"]) + abs(bases[:, 1] - 20 * d["north"])
        sent = jnp.arange(5) == jnp.argmin(jnp.where(busy > 0, 100 + busy, travel))
        response = (sent * (busy + travel)).sum()
        return busy + sent * (2 * travel + d["scene"]), {"loss": response / 144}

    place = js.Triangular(0.0, 1.0, 1.0)
    laws = {"gap": js.Exponential(0.1), "scene": js.Exponential(0.1), "east": place, "north": place}
    return recursion(lambda x: jnp.zeros(5), lambda x, state: laws, step, js.Steps(144))


def amusement_park() -> js.Study:
    rows = [[1, 1, 1, 1, 2, 2, 0, 2]] * 4 + [[1, 1, 1, 1, 0, 1, 3, 2], [1, 1, 1, 1, 1, 0, 3, 2], [1] * 6 + [2, 2]]
    onward = jnp.array([*np.divide(rows, 10), [1 / 7] * 7 + [0]])  # from each ride, and last from the gate
    rides = np.arange(7)

    def draws(x: Any, state: Any) -> Any:
        laws = {"gap": js.Exponential(7.0), "next": js.Erlang(2, 9.0), "first": js.Erlang(2, 9.0)}
        return laws | {"to": js.Categorical(onward[state[0].argmin()])}

    def step(x: Any, state: Any, d: Any) -> Any:
        event, elapsed = state[0].argmin(), state[0].min()
        present, chosen = state[1] - (rides == event), rides == d["to"]
        clocks = jnp.where(rides == event, jnp.where(present > 0, d["next"], jnp.inf), state[0][:7] - elapsed)
        delay = jnp.where(event == 7, 0, clocks.min())  # from another ride, one boards at the next completion anywhere
        clocks = jnp.where(chosen & (present == 0), delay + d["first"], clocks)
        gate = jnp.where(event == 7, d["gap"], state[0][7] - elapsed)
        lost, joins = js.Count(1.0 * (chosen & (present > x)).any()), chosen & (present <= x) & (delay < jnp.inf)
        return js.Step((jnp.append(clocks, gate), present + joins), {"loss": lost}, duration=elapsed)

    places = js.Derived(lambda m, p: p["x"].sum())
    empty = jnp.array([jnp.inf] * 7 + [0.0]), jnp.zeros(7)
    return recursion(lambda x: empty, draws, step, js.Time(480.0), places=places)


def chess() -> js.Study:
    """An arrival meets the first waiting player within x points. 48 places hold all who wait, unless x is under 50."""
    places = np.arange(48)

    def step(x: Any, state: Any, d: Any) -> Any:
        waiting, count = state
        gaps = abs(waiting - d["rating"])
        first = jnp.where((gaps <= x[0]) & (places < count), places, count).min()
        met, gap = first < count, jnp.where(places == first, gaps, 0).sum()
        kept = jnp.where(met, jnp.roll(waiting, -1), d["rating"])
        state = jnp.where(places < first, waiting, kept), jnp.minimum(count + 1 - 2 * met, 47)
        return state, {"gap": js.Event(gap, met), "passed": 1.0 * first}

    laws = {"rating": js.TruncatedNormal(1200.0, 515.8, 0.0, 2400.0)}
    measures = {"loss": js.Mean("gap"), "wait": js.Mean("passed")}
    return recursion(lambda x: (jnp.zeros(48), 0), lambda x, state: laws, step, js.Steps(1000), **measures)


def newsvendor(p: Any, key: Any) -> Any:
    demand = jnp.sqrt(jnp.expm1(random.exponential(key) / 20))  # Burr's law
    return {"loss": 4 * p["x"][0] - 8 * jnp.minimum(demand, p["x"][0])}


def contamination() -> js.Study:
    def levels(p: Any, key: Any) -> Any:
        u, level = random.uniform(key, (9,)), []
        growth, cleaning = 1 - u[1:5] ** (1 / 5.67), 1 - u[5:] ** (1 / 0.429)  # Beta(1, b)
        level.append(1 - u[0] ** (1 / 30))
        for grown, cleaned, effort in zip(growth, cleaning, p["x"][1:], strict=True):
            level.append(grown * (1 - effort) * (1 - level[-1]) + (1 - cleaned * effort) * level[-1])
        return {"level": jnp.stack(level)}

    cost = js.Derived(lambda m, p: p["x"].sum())
    return js.Study.of(levels, {"loss": cost, "safe": js.Probability("level", at_most=0.1)})


def dual_sourcing() -> js.Study:
    def step(x: Any, state: Any, d: Any) -> Any:
        stock, due, later = state
        express = jnp.maximum(x[0] - stock - due, 0)
        regular = jnp.maximum(x[1] - stock - due - later - express, 0)
        stock += express + due - jnp.round(jnp.maximum(d["demand"], 0))
        cost = 110 * express + 100 * regular + jnp.maximum(5 * stock, -495 * stock)
        return (stock, later, regular), {"loss": cost / 1000}

    return recursion(lambda x: (40.0, 0.0, 0.0), lambda x, s: {"demand": js.Normal(30.0, 10.0)}, step, js.Steps(1000))


def substitution(p: Any, key: Any) -> Any:
    """Thirty customers each buy their favourite among the products of which any is left."""

    def customer(stock: Any, key: Any) -> Any:
        utility = jnp.where(stock > 0, jnp.arange(10) + random.gumbel(key, (10,)), -jnp.inf)
        return stock - (stock > 0) * (jnp.arange(10) == utility.argmax()), None

    left, _ = jax.lax.scan(customer, p["x"], random.split(key, 30))
    return {"loss": 5 * p["x"].sum() - 9 * (p["x"] - left).sum()}


def bowl(centre: Any) -> Any:
    return lambda p, key: {"loss": ((p["x"] - np.asarray(centre)) ** 2).sum() + random.normal(key)}


def facilities() -> js.Study:
    """A demand with a negative element is drawn again, so the chance of a stockout is given that it has none."""
    demand = js.MultivariateNormal([100.0] * 3, [[2000.0, 1500, 500], [1500, 2000, 750], [500, 750, 2000]])

    def step(x: Any, state: Any, d: Any) -> Any:
        return state, {"excess": js.Event((d["demand"] - x).max(), d["demand"].min() >= 0)}

    cost, short = js.Derived(lambda m, p: p["x"].sum()), js.Probability("excess", at_least=0.0)
    return recursion(lambda x: 0.0, lambda x, state: {"demand": demand}, step, js.Steps(1), loss=cost, short=short)


def hotel() -> js.Study:
    """A booking lowers the limit of every product that shares a night with it. Only the order of requests matters."""
    stays = np.repeat([(first, last) for first in range(7) for last in range(first, 7)], 2, axis=0)
    first, last = stays.T
    weekly = [1, 2, 3, 2, 1, 0.5, 0.25, 1, 2, 3, 2, 1, 0.5, 1, 2, 3, 2, 1, 1, 2, 3, 2, 1, 2, 3, 1, 2, 1]
    rates, closes = np.repeat(weekly, 2) / 168, jnp.array(168.0 + np.array([27, 51, 75, 99, 123, 144, 168])[first])
    shares = jnp.array((first[:, None] <= last) & (first <= last[:, None]))
    prices = jnp.array(np.tile([200.0, 100.0], 28) * (last - first + 1))

    def step(x: Any, state: Any, d: Any) -> Any:
        (limits, now), asked = state, d["product"].astype(int)
        sold = (limits[asked] > 0) & (now + d["gap"] <= closes[asked])
        state = limits - sold * shares[asked], now + d["gap"]
        return js.Step(state, {"loss": js.Count(-prices[asked] * sold)}, duration=d["gap"])

    laws = {"gap": js.Exponential(rates.sum()), "product": js.Categorical(rates / rates.sum())}
    return recursion(lambda x: (x, 0.0), lambda x, state: laws, step, js.Time(336.0))


def iron_ore() -> js.Study:
    def step(p: Any, state: Any, d: Any) -> Any:
        price, stock, producing = state
        price = jnp.clip(price + jnp.sign(100 - price) * abs(100 - price) ** 0.25 + d["shock"], 0, 200)
        wanted = (stock < p["stop_stock"]) & (price >= jnp.where(producing, p["stop_price"], p["start_price"]))
        made = wanted * jnp.minimum(100, 10_000 - stock)
        sold = (price >= p["sell_price"]) * (stock + made)
        stock += made - sold
        return (price, stock, made > 0), {"loss": 100 * made + stock - price * sold}

    laws = {"shock": js.Normal(0.0, 7.5)}
    return recursion(lambda p: (100.0, 0.0, False), lambda p, state: laws, step, js.Steps(364))


def single_server(p: Any, key: Any) -> Any:
    def customer(sojourn: Any, key: Any) -> Any:
        gap, work = random.exponential(key, (2,))
        sojourn = jnp.maximum(sojourn - gap / 1.5, 0) + work / jnp.maximum(p["x"][0], 0.001)
        return sojourn, sojourn

    return {"loss": jax.lax.scan(customer, 0.0, random.split(key, 250))[1][50:].mean() + 0.1 * p["x"][0] ** 2}


def messages() -> js.Study:
    def step(x: Any, work: Any, d: Any) -> Any:
        taken = jnp.arange(10) == d["route"]
        work = jnp.maximum(work - d["gap"], 0) + taken * (d["route"] + d["transit"])
        return work, {"loss": 0.1 / (d["route"] + 1) + 0.005 * (taken * work).sum()}

    def draws(x: Any, work: Any) -> Any:
        return {"gap": js.Exponential(1.0), "route": js.Categorical(x), "transit": js.Triangular(0.5, 1.0, 1.5)}

    return recursion(lambda x: jnp.zeros(10), draws, step, js.Steps(1000))


def likelihood(p: Any, key: Any) -> Any:
    one, other = random.split(key)
    second = random.gamma(one, 5.0)
    first, (a, b) = random.gamma(other, 2 * second), p["x"]
    density = (a * second - 1) * jnp.log(first) + (b - 1) * jnp.log(second) - gammaln(a * second) - gammaln(b)
    return {"loss": first + second - density}


def reservations() -> js.Study:
    def revenue(p: Any, key: Any) -> Any:
        u, left, gain = random.exponential(key, (4,)), p["x"][0], -80 * p["x"][0]
        for kept, demand, price in zip(p["x"], u[0] * u[1:] * np.array([50, 20, 30]), (100, 300, 400), strict=True):
            sold = jnp.minimum(jnp.maximum(left - kept, 0), demand)
            left, gain = left - sold, gain + price * sold
        return -gain

    return js.Study.of(revenue, {"loss": js.Mean("value"), "rises": js.Derived(lambda m, p: jnp.diff(p["x"]))})


def activities(arcs: Sequence[tuple[int, int]]) -> Any:
    """A project's network. The arcs are in the order of their means."""

    def project(p: Any, key: Any) -> Any:
        times, reached = p["x"] * random.exponential(key, (13,)), [0.0] * 10
        for (start, end), time in sorted(zip(arcs, times, strict=True), key=lambda arc: arc[0]):
            reached[end] = jnp.maximum(reached[end], reached[start] + time)
        return {"loss": reached[9] + (1 / p["x"]).sum(), "milestones": jnp.stack([reached[6], reached[8]])}

    return project


def reordering(p: Any, key: Any) -> Any:
    """An (s, S) policy with random lead times. Deliveries are kept for 24 days, beyond which lie 1 in 10⁸."""

    def day(state: Any, key: Any) -> Any:
        (stock, due), (one, other) = state, random.split(key)
        demand, lead = 100 * random.exponential(one), jnp.minimum(random.poisson(other, 6.0), 23)
        left = stock - demand
        orders = left + due.sum() < p["x"][0]
        amount = orders * (p["x"].sum() - left - due.sum())
        cost = 36 * orders + 2 * amount + jnp.maximum(left, 0) + 4 * jnp.clip(-left, 0, demand)
        due += amount * (jnp.arange(24) == lead)
        return (left + due[0], jnp.append(due[1:], 0)), cost

    return {"loss": jax.lax.scan(day, (p["x"][0], jnp.zeros(24)), random.split(key, 120))[1][20:].mean()}


def restaurant() -> js.Study:
    """A table counts as free once the clock has passed the sum of its meals' lengths."""
    seats = np.repeat([2, 4, 6, 8], [40, 20, 13, 10])
    kind, number = seats // 2 - 1, np.concatenate([np.arange(count) for count in (40, 20, 13, 10)])
    rates, minutes = np.array([3, 6, 3, 3, 2, 4 / 3, 6 / 5, 1]), jnp.array([20.0, 25, 30, 35, 40, 45, 50, 60])

    def step(x: Any, state: Any, d: Any) -> Any:
        (used, now), size = state, d["size"].astype(int)
        free = (used < now + d["gap"]) & (seats > size) & (number < x[kind])
        used += free * (jnp.arange(len(seats)) == free.argmax()) * minutes[size] * d["meal"]
        return js.Step((used, now + d["gap"]), {"loss": js.Count(-15.0 * (size + 1) * free.any())}, duration=d["gap"])

    laws = {"gap": js.Exponential(103 / 300), "size": js.Categorical(rates / rates.sum()), "meal": js.Exponential(1.0)}
    taken = js.Derived(lambda m, p: p["x"] @ jnp.array([2, 4, 6, 8]))
    return recursion(lambda x: (jnp.zeros(len(seats)), 0.0), lambda x, state: laws, step, js.Time(300.0), seats=taken)


def _with_objective(study: js.Study, loss: str) -> js.Study:
    measures = {"loss": study.measures[loss], "cost": study.measures["loss"]}
    return js.Study(study.model, study.horizon, measures)


def _at_most(measure: str, bound: float) -> list[dict[str, Any]]:
    return [{"measure": measure, "at_most": bound}]


_ARCS = [(1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5), (4, 7), (5, 6), (5, 8), (6, 9), (7, 8), (8, 9)]
_SAFE = [{"measure": "safe", "at_least": 0.8}]
_MINE = {"start_price": 80.0, "stop_stock": 7000, "stop_price": 40.0, "sell_price": 100.0}
_PRICES = {name: {"low": 0} for name in _MINE if name != "stop_stock"}

PROBLEMS = {
    "AMBULANCE-1": problem(ambulances(), [6] * 4, low=0, high=20),
    "AMUSEMENTPARK-1": problem(
        amusement_park(), [344] + [1] * 6, _at_most("places", 350), low=0, high=350, integer=True
    ),
    "CHESS-1": problem(chess(), [150], _at_most("wait", 5), low=0, high=2400),
    "CNTNEWS-1": problem(newsvendor, [0], low=0),
    "CONTAM-1": problem(contamination(), [1] * 5, _SAFE, low=0, high=1, integer=True),
    "CONTAM-2": problem(contamination(), [1] * 5, _SAFE, low=0, high=1),
    "DUALSOURCING-1": problem(dual_sourcing(), [50, 80], low=0, integer=True),
    "DYNAMNEWS-1": problem(substitution, [3] * 10, low=0),
    "EXAMPLE-1": problem(bowl(0), [2, 2]),
    "EXAMPLE-2": problem(bowl([1, 2, 3, 4]), [0] * 4, low=-4, high=4, integer=True),
    "FACSIZE-1": problem(facilities(), [300] * 3, _at_most("short", 0.05), low=0),
    "FACSIZE-2": problem(_with_objective(facilities(), "short"), [100] * 3, _at_most("cost", 500), low=0),
    "FIXEDSAN-1": problem(activities(_ARCS), [10] * 13, low=0.01),
    "HOTEL-1": problem(hotel(), [0] * 56, low=0, high=100, integer=True),
    "IRONORE-1": Problem(iron_ore(), _MINE, {name: _PRICES.get(name, {"low": 0, "integer": True}) for name in _MINE}),
    "IRONORECONT-1": Problem(iron_ore(), _MINE, _PRICES),
    "MM1-1": problem(single_server, [5], low=0),
    "NETWORK-1": problem(messages(), [0.1] * 10, simplex=True),
    "PARAMESTI-1": problem(likelihood, [1, 1], low=0.1, high=10),
    "RMITD-1": problem(reservations(), [100, 50, 30], _at_most("rises", 0), low=0, integer=True),
    "SAN-1": problem(activities(_ARCS), [8] * 13, low=0.01),
    "SAN-2": problem(activities(_ARCS), [8] * 13, _at_most("milestones", 5), low=0.01, high=100),
    "SSCONT-1": problem(reordering, [600, 600], low=0),
    "TABLEALLOCATION-1": problem(restaurant(), [10, 5, 4, 2], _at_most("seats", 80), low=0, integer=True),
}

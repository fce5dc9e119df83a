"""Pools, rosters, batches and routing by the state, against exact answers; and what they refuse."""

import numpy as np
import pytest
from exact_networks import assert_follows, estimate, stationary_mean
from support import SIGMAS, assert_close

import jaxsens as js
from jaxsens import Exponential, Station, exact

STEADY, ONE = js.SteadyState(), Exponential(1.0)


# One server and two classes. The services have means 1 / mu and 1.25, and second moments 1.5 / mu² and 1.75.


def two_classes(priority, **pool):
    def model(p):
        high = Station(js.Erlang(2, 2 * p["mu"]), interarrival=Exponential(p["lam"]), pool="p", priority=priority)
        low = Station(js.Uniform(0.5, 2.0), interarrival=Exponential(0.2), pool="p")
        return js.Network({"high": high, "low": low}, pools={"p": pool})

    return model


def loads(lam, mu):
    """The first class's load and the whole, and likewise the mean work left in service."""
    return lam / mu, lam / mu + 0.25, 0.75 * lam / mu**2, 0.75 * lam / mu**2 + 0.1 * 1.75


RATES = {"lam": 0.3, "mu": 1.0}


@pytest.mark.slow
def test_priorities_follow_cobhams_formula():
    def formula(lam, mu):
        high, both, _, left = loads(lam, mu)
        return {"high.wait": left / (1 - high), "low.wait": left / (1 - high) / (1 - both), "high.utilisation": high}

    assert_follows(two_classes(1), formula, RATES, samples=150_000)


@pytest.mark.slow
def test_an_interrupted_service_resumes():
    """Its wait is until it first starts, and it counts as waiting again while it is interrupted."""

    def formula(lam, mu):
        high, both, high_left, left = loads(lam, mu)
        wait = left / (1 - high) / (1 - both)
        low = 0.2 * (wait + 1.25 / (1 - high))
        found = {"high.wait": high_left / (1 - high), "low.wait": wait, "low.number": low, "low.waiting": low - 0.25}
        return found | {"sojourn": (lam * found["high.wait"] + high + low) / (lam + 0.2)}

    assert_follows(two_classes(1, preempt=True), formula, RATES, wrt="mu", samples=150_000)


@pytest.mark.slow
@pytest.mark.parametrize("preempt", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_equal_priorities_are_first_come_first_served(preempt):
    def formula(lam, mu):
        _, both, _, left = loads(lam, mu)
        return dict.fromkeys(["high.wait", "low.wait"], left / (1 - both))

    assert_follows(two_classes(0, preempt=preempt), formula, RATES, wrt=[], samples=150_000)


def three_servers(preempt):
    def model(p):
        rates = {"low": 0.9, "high": p["lam"]}
        stations = {
            name: Station(ONE, interarrival=Exponential(rate), pool="p", priority=rank)
            for rank, (name, rate) in enumerate(rates.items())
        }
        return js.Network(stations, pools={"p": {"servers": p.get("servers", 3), "preempt": preempt}})

    return model


def waits_by_class(lam, servers=3):
    both = exact.mmc(lam + 0.9, 1.0, servers)["wait"]
    return {"high.wait": both * (servers - lam - 0.9) / (servers - lam), "low.wait": both * servers / (servers - lam)}


@pytest.mark.slow
def test_several_servers_with_priorities():
    assert_follows(three_servers(False), waits_by_class, {"lam": 0.6}, samples=200_000)


@pytest.mark.slow
def test_several_servers_with_preemption():
    """The first class sees nobody else, and the total is that of one queue."""

    def formula(lam):
        high, both = (exact.mmc(rate, 1.0, 3)["number"] for rate in (lam, lam + 0.9))
        return {"high.number": high, "low.number": both - high, "low.utilisation": 0.3}

    assert_follows(three_servers(True), formula, {"lam": 1.0}, wrt=[], samples=100_000)


@pytest.mark.slow
def test_a_pools_count_gives_the_change_from_one_more():
    result = estimate(three_servers(False), {"lam": 0.6, "servers": 3}, ["low.waiting"], wrt="servers", samples=20_000)
    three, four = (0.9 * waits_by_class(0.6, servers)["low.wait"] for servers in (3, 4))
    assert_close(result["low.waiting"].derivative("servers"), four - three, 0.08)


@pytest.mark.slow
def test_batches_of_random_size():
    """M^X/M/1, where a batch is Poisson and so may be empty."""

    def model(p):
        return js.Network({"a": Station(ONE, interarrival=Exponential(p["lam"]), batch=js.Poisson(p["size"]))})

    def formula(lam, size):
        sojourn = (1 + size / 2) / (1 - lam * size)
        return {"number": lam * size * sojourn, "sojourn": sojourn, "a.wait": sojourn - 1}

    assert_follows(model, formula, {"lam": 0.3, "size": 1.5}, samples=150_000)


@pytest.mark.slow
def test_joining_the_shorter_line():
    def model(p):
        routing = {"a": lambda n: n["a.number"] <= n["b.number"], "b": lambda n: n["a.number"] > n["b.number"]}
        door = Station(js.Deterministic(0.0), interarrival=Exponential(p["lam"]), routing=routing)
        return js.Network({"door": door, "a": Station(Exponential(p["mu"])), "b": Station(ONE)})

    def formula(lam, mu):
        def moves(a, b):
            return (lam, (a + 1, b) if a <= b else (a, b + 1)), (mu * (a > 0), (a - 1, b)), (b > 0, (a, b - 1))

        a, b = stationary_mean((0, 0), moves, 25)
        return {"a.number": a, "b.number": b, "sojourn": (a + b) / lam}

    assert_follows(model, formula, {"lam": 1.0, "mu": 0.8}, samples=200_000)


def random_pool(preempt):
    def model(p):
        a = Station(ONE, interarrival=Exponential(p["lam"]), routing={"b": 0.3}, pool="p", priority=p["odds"])
        b = Station(Exponential(0.7), interarrival=Exponential(0.2), pool="p", priority=lambda n: 0.3 * n["b.number"])
        return js.Network({"a": a, "b": b}, pools={"p": {"servers": 2, "random": True, "preempt": preempt}})

    def formula(lam, odds):
        def filled(rate, a, b, at_a, at_b):
            """Each free server in turn draws a line."""
            weights = np.exp(odds) * (a > at_a), np.exp(0.3 * b) * (b > at_b)
            if at_a + at_b == 2 or not sum(weights):
                yield rate, (a, b, at_a, at_b)
                return
            for to_b in np.flatnonzero(weights).tolist():
                yield from filled(rate * weights[to_b] / sum(weights), a, b, at_a + 1 - to_b, at_b + to_b)

        def moves(a, b, at_a, at_b):
            for rate, *numbers, kept_a, kept_b in (
                (lam, a + 1, b, at_a, at_b),
                (0.2, a, b + 1, at_a, at_b),
                (0.7 * at_a, a - 1, b, at_a - 1, at_b),
                (0.3 * at_a, a - 1, b + 1, at_a - 1, at_b),
                (0.7 * at_b, a, b - 1, at_a, at_b - 1),
            ):
                yield from filled(rate, *numbers, *((0, 0) if preempt else (kept_a, kept_b)))

        a, b, *_ = stationary_mean((0, 0, 0, 0), moves, 22)
        return {"a.number": a, "b.number": b, "sojourn": (a + b) / (lam + 0.2)}

    return model, formula


ODDS = {"lam": 0.6, "odds": 0.5}


@pytest.mark.slow
@pytest.mark.parametrize("preempt", [False, True])
def test_a_pool_that_draws_its_lines(preempt):
    """One race gives each event. A phantom must not choose again at an event that only its partner has."""
    assert_follows(*random_pool(preempt), ODDS, ["a.number", "b.number"], precision=0.08, samples=600_000)


@pytest.mark.slow
@pytest.mark.parametrize("preempt", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_pool_that_draws_its_lines_and_keeps_clocks(preempt):
    """Reading a sojourn makes it keep them. The odds barely move the sojourn, so that derivative is held to zero."""
    model, formula = random_pool(preempt)
    result = estimate(model, ODDS, formula(**ODDS), wrt="odds", samples=100_000)
    up, down = (formula(0.6, 0.5 + step) for step in (1e-4, -1e-4))
    for name, value in formula(**ODDS).items():
        assert_close(result[name].value, value)
        if name != "sojourn":
            assert_close(result[name].derivative("odds"), (up[name] - down[name]) / 2e-4, 0.1)
    assert_close(result["sojourn"].derivative("odds"), 0.0, 0.01)


@pytest.mark.slow
def test_a_roster_agrees_with_that_of_a_queue():
    """With a shift that has nobody, a backlog, losses, and customers who are followed past the end."""

    def parts(p):
        laws = {"service": js.Gamma(2.0, 0.5), "interarrival": Exponential(p["lam"]), "patience": js.Uniform(0.5, 5.0)}
        return laws | {"servers": {"counts": [3, 0, 1, 2], "every": 2.0}, "capacity": 6, "initial": 4}

    horizon, options = js.Time(11.0), {"samples": 40_000}
    station = {name: js.Mean(f"a.{name}") for name in ("served", "wait")}
    ours = js.Study(lambda p: js.Network({"a": Station(**parts(p))}), horizon, station)
    queue = {"served": js.Mean("served"), "waited": js.Mean(lambda out, p: out["served"] * out["wait"])}
    queue["wait"] = js.Derived(lambda m, p: m["waited"] / m["served"])
    theirs = js.estimate(js.Study(lambda p: js.Queue(**parts(p)), horizon, queue), {"lam": 1.5}, seed=1, **options)
    for row in js.estimate(ours, {"lam": 1.5}, **options).rows:
        other = theirs[row.measure].derivative(*filter(None, [row.wrt]))
        joint = np.hypot(row.stderr, other.stderr)
        assert joint <= (0.05 if row.wrt else 0.01) * abs(other.estimate), f"{row} is too noisy"
        assert abs(row.estimate - other.estimate) <= SIGMAS * joint, f"{row} misses {other}"


@pytest.mark.slow
def test_an_interruption_after_a_blocked_customer_has_moved_on():
    """Three customers start at 0, 0.2 and 0.4 on services of length 1, and the first is blocked from 1 to 1.1.

    From 1.15 the roster leaves one server. So the second ends at 1.2, and the third, with 0.25 to go, at 1.45.
    """
    door = Station(js.Deterministic(0.2), initial=2, routing={"a": 1})
    a = Station(js.Deterministic(1.0), initial=1, routing={"b": lambda n: n["a.number"] == 2}, pool="p")
    b = Station(js.Deterministic(1.1), initial=1, capacity=1)
    pool = {"servers": {"counts": [3, 1], "every": 1.15}, "preempt": True}
    result = estimate(lambda p: network(pool, door=door, a=a, b=b), {}, ["a.number"], js.Time(2.0), samples=16)
    assert result["a.number"].value.estimate == pytest.approx((1.1 + (1.2 - 0.2) + (1.45 - 0.4)) / 2)


def entry(rate=0.5, **options):
    return Station(ONE, interarrival=Exponential(rate), **options)


def roster(*counts):
    return {"counts": counts, "every": 2.0}


def network(pool=None, **stations):
    return js.Network(stations, pools={} if pool is None else {"p": pool})


def pooled(**options):
    return Station(ONE, pool="p", **options)


REFUSED = {
    "roster of station 'a' can never clear its work: that needs over 2 servers on average, and it has 1.5": (
        STEADY,
        lambda: network(a=entry(2.0, servers=roster(1, 2))),
    ),
    "pool 'p' has a roster and so no steady state": (
        STEADY,
        lambda: network({"servers": roster(1, 2)}, a=entry(pool="p")),
    ),
    "pool 'p' is unstable: its load is 1.1": (STEADY, lambda: network({}, a=entry(pool="p"), b=entry(0.6, pool="p"))),
    "station 'a' is unstable: its load is 1.5": (STEADY, lambda: network(a=entry(batch=js.Poisson(3.0)))),
    "pool 'p': the roster can never clear its work: all its counts are zero": (
        None,
        lambda: network({"servers": roster(0, 0)}, a=entry(pool="p")),
    ),
    "the network drains": (
        STEADY,
        lambda: network(a=Station(ONE, initial=3, routing={"a": lambda n: n["a.number"] / 4})),
    ),
    "pool 'p': no station names it": (None, lambda: network({}, a=entry())),
    "station 'a': unknown pool 'q'": (None, lambda: network({}, a=entry(pool="q"))),
    "pool must be the name of": (None, lambda: network({}, a=entry(pool=3))),
    r"'a': routing sums to more than one in a state that it reached \(b = (1.5, a.number = 3|2, a.number = 4)": (
        None,
        lambda: network(a=entry(routing={"b": lambda n: n["a.number"] / 2}), b=Station(ONE)),
    ),
    r"a.batch: a size must be a whole number.*size = 1.5": (
        None,
        lambda: network(a=entry(batch=js.Deterministic(1.5))),
    ),
    "deadlock: station 'b'": (None, lambda: network({}, a=entry(pool="p", routing={"b": 1}), b=pooled(capacity=1))),
    "deadlock: station 'a'": (  # while a server is still idle
        None,
        lambda: network(
            {"servers": 3}, a=entry(pool="p", capacity=1, routing={"b": 1}), b=pooled(capacity=1, routing={"a": 0.5})
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    horizon, model = REFUSED[message]
    with pytest.raises(js.JaxsensError, match=message):
        estimate(lambda p: model(), {}, ["number"], horizon or js.Time(30.0), samples=1000)


def test_a_roster_that_falls_behind_still_has_a_finite_day():
    """Nobody is on duty from 2 to 4, so those who come at 0.9, 1.8, 2.7 and 3.6 start at 0.9, 1.9, 4 and 5."""
    station = Station(js.Deterministic(1.0), roster(1, 0), interarrival=js.Deterministic(0.9))
    result = estimate(lambda p: network(a=station), {}, ["a.wait"], js.Time(4.0), samples=16)
    assert result["a.wait"].value.estimate == pytest.approx((0 + 0.1 + 1.3 + 1.4) / 4)


@pytest.mark.slow
def test_utilisation_under_a_roster_is_busy_time_over_time_on_duty():
    """Those in service finish it when a shift ends, and the work is the same whenever it is done."""

    def shop(p):
        roster = {"counts": [2, 1, 0], "every": 100.0}
        return js.Network(
            {"a": js.Station(js.Exponential(100.0), interarrival=js.Exponential(p["lam"]), servers=roster)}
        )

    measures = {"all": js.Mean("a.utilisation"), "each": js.Mean("a.utilisation", times=[550.0, 599.0])}
    result = js.estimate(
        js.Study(shop, js.Time(300.0, warmup=300.0), {"all": measures["all"]}), {"lam": 20.0}, order=0, samples=64
    )
    assert_close(result["all"].value, 0.2, precision=0.005)
    result = js.estimate(js.Study(shop, js.Time(300.0, warmup=300.0), measures), {"lam": 20.0}, order=0, samples=16)
    assert result.rows[-1].estimate == 0

"""Skills, disciplines, call-backs, unlimited servers and capacities that are parameters, against exact answers."""

import math

import numpy as np
import pytest
from exact_networks import STEADY, assert_follows, estimate, stationary_mean
from support import assert_close, methods_of

import jaxsens as js
from jaxsens import Exponential, Station
from jaxsens.models.contract import Setting

ONE = Exponential(1.0)


@pytest.mark.slow
def test_skills_with_opposite_preferences():
    """Line a prefers p and b prefers q. Both pools put b first, and each is slower at the other's line."""

    def model(p):
        by_pool = {"p": Exponential(p["mu"]), "q": Exponential(0.5)}, {"q": Exponential(1.2), "p": Exponential(0.7)}
        a = Station(by_pool[0], interarrival=Exponential(0.7), pool=["p", "q"], capacity=6)
        b = Station(by_pool[1], interarrival=Exponential(0.6), pool=["q", "p"], capacity=6, priority=1)
        return js.Network({"a": a, "b": b}, pools={"p": {}, "q": {}})

    def formula(mu):
        def moves(a, b, p, q):  # those waiting, and whom each server has: nobody, a or b
            def freed(pool):
                taken, a_left, b_left = (2, a, b - 1) if b else (1, a - 1, b) if a else (0, a, b)
                return (a_left, b_left, taken, q) if pool == "p" else (a_left, b_left, p, taken)

            if a + (p == 1) + (q == 1) < 6:
                yield 0.7, (a, b, 1, q) if not p else (a, b, p, 1) if not q else (a + 1, b, p, q)
            if b + (p == 2) + (q == 2) < 6:
                yield 0.6, (a, b, p, 2) if not q else (a, b, 2, q) if not p else (a, b + 1, p, q)
            yield [0, mu, 0.7][p], freed("p")
            yield [0, 0.5, 1.2][q], freed("q")

        a, b, *_ = stationary_mean((0, 0, 0, 0), moves, 6)
        return {"a.waiting": a, "b.waiting": b}

    assert_follows(model, formula, {"mu": 1.0}, horizon=js.Time(300.0, warmup=100.0), samples=30_000, precision=0.1)


def test_shifts_that_begin_together_keep_the_order_of_preference():
    late = {"servers": {"counts": [0, 1], "every": 1.0}}
    services = {"second": js.Deterministic(0.25), "first": js.Deterministic(0.5)}
    network = js.Network(
        {"a": Station(services, initial=1, pool=["first", "second"])}, pools={"second": late, "first": late}
    )
    paths = js.simulate(js.Study(lambda p: network, js.Time(2.0), {"n": js.Mean("number")}), {})
    assert np.nanmax(paths["a.sojourn"]) == 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("discipline", "factor"), [("lifo", lambda load: 1 / (1 - load)), ("random", lambda load: 2 / (2 - load))]
)
def test_the_order_of_service_changes_the_second_moment_of_the_wait(discipline, factor):
    """Two lines of equal priority make one M/M/1 queue. The factors over first in, first out are from Takács (1963)."""

    def model(p):
        lines = {
            name: Station(ONE, interarrival=Exponential(p["lam"] * share), pool="p")
            for name, share in [("a", 0.2), ("b", 0.8)]
        }
        return js.Network(lines, pools={"p": {"discipline": discipline}})

    measures = {name: js.Mean(lambda out, p, name=name: out[f"{name}.wait"] ** 2) for name in "ab"}
    result = js.estimate(js.Study(model, js.Time(400.0, warmup=100.0), measures), {"lam": 0.5}, wrt=[], samples=20_000)
    for row in result.rows:
        assert_close(row, 2 * 0.5 / 0.5**2 * factor(0.5), 0.015)


@pytest.mark.slow
def test_sharing_depends_only_on_the_mean_service():
    """Two servers that share give the number present of M/M/2, and its time average is pathwise."""

    def model(p):
        cpu = Station(js.Uniform(0.0, 2 * p["mean"]), interarrival=ONE, pool="p")
        return js.Network({"cpu": cpu}, pools={"p": {"servers": 2, "discipline": "sharing"}})

    def formula(mean):
        return {"number": mean / (1 - mean**2 / 4), "cpu.utilisation": mean / 2}

    assert_follows(model, formula, {"mean": 1.2}, method="ipa", samples=100_000)


@pytest.mark.slow
def test_those_who_give_up_join_again_or_find_the_other_line_full():
    def model(p):
        again = {"line": 0.2, "later": p["share"]}
        line = Station(ONE, 1, 8, Exponential(1.2), patience=Exponential(1.5), after_abandoning=again)
        return js.Network({"line": line, "later": Station(Exponential(0.5), math.inf, 2)})

    def formula(share):
        def moves(line, later):
            quitting = 1.5 * max(line - 1, 0)
            yield from [(1.2, (line + 1, later)), (line > 0, (line - 1, later)), (0.5 * later, (line, later - 1))]
            yield from [
                (quitting * share, (line - 1, min(later + 1, 2))),
                (quitting * (0.8 - share), (line - 1, later)),
            ]

        return dict(zip(["line.number", "later.number"], stationary_mean((0, 0), moves, 8), strict=True))

    assert_follows(model, formula, {"share": 0.5}, ["later.number"], samples=200_000)


@pytest.mark.slow
def test_unlimited_servers_grow_with_the_load():
    def model(p):
        return js.Network({"a": Station(js.Gamma(2.0, 1.0), math.inf, interarrival=Exponential(p["lam"]))})

    outputs = ["a.number", "a.sojourn", "a.waiting", "a.utilisation"]
    result = estimate(model, {"lam": 20.0}, outputs, js.Time(5.0, warmup=20.0), wrt=[], samples=2000)
    for row, exact in zip(result.rows, [40, 2, 0, 0], strict=True):
        assert_close(row, exact, 0.005)


@pytest.mark.slow
def test_a_capacity_gets_the_change_from_one_more():
    def loss(places):
        return 0.2 * 0.8**places / (1 - 0.8 ** (places + 1))

    def model(p):
        return js.Network({"a": Station(ONE, capacity=p["places"], interarrival=Exponential(0.8))})

    result = estimate(model, {"places": 3}, ["loss"], samples=200_000)
    assert methods_of(result) == {("loss", "places"): "one more"}
    for row, exact in zip(result.rows, [loss(3), loss(4) - loss(3)], strict=True):
        assert_close(row, exact, 0.03)


def pooled(pools, horizon=None, **options):
    def build():
        entry = Station(**{"service": ONE, "interarrival": Exponential(0.5), "pool": "p"} | options)
        return js.Network({"a": entry, "b": Station(ONE, capacity=2)}, pools=pools).prepare(
            Setting(horizon or js.Time(1.0))
        )

    return build


SHARING, BOTH = {"p": {"discipline": "sharing"}}, ["p", "q"]
REFUSED = {
    "unknown discipline 'ps'": pooled({"p": {"discipline": "ps"}}),
    "preempt cannot be combined with discipline 'lifo'": pooled({"p": {"discipline": "lifo", "preempt": True}}),
    "'sharing' cannot be combined with the patience of station 'a'": pooled(SHARING, patience=ONE),
    "'sharing' cannot be combined with the priority of station 'a'": pooled(SHARING, priority=1),
    "'sharing' cannot be combined with blocking": pooled(SHARING, routing={"b": 1}),
    "'sharing' cannot be combined with station 'a', which lists several": pooled(SHARING | {"q": {}}, pool=BOTH),
    "preempt cannot be combined with station 'a'": pooled({"p": {"preempt": True}, "q": {}}, pool=BOTH),
    "random cannot be combined with unlimited servers": pooled({"p": {"servers": math.inf, "random": True}}),
    "one distribution for each of the station's pools": pooled({"p": {}, "q": {}}, pool=BOTH, service={"p": ONE}),
    "names the same pool twice": pooled({"p": {}}, pool=["p", "p"]),
    "after_abandoning routes those who give up, so it needs a patience": pooled({"p": {}}, after_abandoning={"b": 1}),
    "after_abandoning: unknown station 'c'": pooled({"p": {}}, patience=ONE, after_abandoning={"c": 1}),
    "after_abandoning sums to more than one": pooled({"p": {}}, patience=ONE, after_abandoning={"a": 0.6, "b": 0.6}),
    "pool 'p' and pool 'q' are unstable together.* load is 1.25": pooled(
        {"p": {}, "q": {}}, STEADY, pool=BOTH, interarrival=Exponential(2.5)
    ),
    "pool 'p' is unstable: its load is 1.5": pooled(
        {"p": {}}, STEADY, interarrival=Exponential(1.5), patience=ONE, after_abandoning={"a": 1}
    ),
    "capacity must be one number": pooled({"p": {}}, capacity=[1, 2]),
    "use a network of one station": lambda: js.Queue(ONE, ONE, math.inf),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(js.JaxsensError, match=message):
        REFUSED[message]()


def test_lines_that_wait_for_each_others_pools_still_start():
    """Both pools open at once, and by its discipline each would take the line that prefers the other."""
    late, one = {"counts": [0, 1], "every": 1.0}, js.Deterministic(0.5)
    a = Station(one, interarrival=js.Deterministic(0.75), pool=["p", "q"])
    network = js.Network(
        {"a": a, "b": Station(one, initial=1, pool=["q", "p"])},
        pools={"p": {"servers": late}, "q": {"servers": late, "discipline": "lifo"}},
    )
    paths = js.simulate(js.Study(lambda p: network, js.Time(1.25), {"n": js.Mean("number")}), {})
    assert (np.nanmax(paths["a.wait"]), np.nanmax(paths["b.wait"])) == (0.25, 1.0)


@pytest.mark.slow
def test_random_order_is_even_when_two_pools_are_free():
    """The first of a's two takes p. Then q chooses between the other and b's one."""
    one = js.Deterministic(1.0)
    lines = {"a": Station(one, initial=2, pool=["p", "q"]), "b": Station(one, initial=1, pool="q")}
    network = js.Network(lines, pools={"p": {}, "q": {"discipline": "random"}})
    assert_close(estimate(lambda p: network, {}, ["b.wait"], js.Time(3.0), samples=20_000).rows[0], 0.5, 0.01)


@pytest.mark.slow
def test_a_random_pool_elsewhere_changes_nothing():
    """With exponential times such a pool makes the network a race, which cannot tell whose server has finished."""

    def waiting(random):
        a = Station(ONE, interarrival=Exponential(0.8), pool=["p", "q"])
        b, c = (Station(ONE, interarrival=Exponential(0.2), pool=pool) for pool in "qr")
        network = js.Network({"a": a, "b": b, "c": c}, pools={"p": {}, "q": {}, "r": {"random": random}})
        return estimate(lambda p: network, {}, ["b.waiting"], js.Time(50.0), samples=256).rows[0].estimate

    assert waiting(True) == pytest.approx(waiting(False), rel=1e-6)

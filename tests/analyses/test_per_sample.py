"""`per_sample` gives the very samples of `estimate`."""

import numpy as np
import pytest
from support import CHAIN, FIRST_TEN, LIGHT, MM1, mm1_chain, mm1_queue, one_draw, recursion

import jaxsens as js

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TAILS = js.Study(
    mm1_queue,
    js.Steps(5),
    {
        "late": js.Probability("sojourn", at_least=2.0),
        "quantile": js.Quantile("sojourn", 0.9),
        "cvar": js.CVaR("sojourn", 0.9, when="final"),
        "spread": js.StdDev("sojourn"),
        "ratio": js.Derived(lambda m, p: m["cvar"] / m["spread"]),
    },
)
COURSE = js.Study(mm1_chain, js.Time(3.0), {"n": js.Final("n", times=[1.0, 3.0])})
DECAY = recursion(
    lambda p: {"z": js.Normal(p["m"], 1.0)}, lambda p, s, d: (s / 2 + d["z"], s * s), 0.0, js.SteadyState()
)
LONG_CHAIN = js.Study(lambda p: js.mm_infinity(p["lam"], 1.0), js.Time(10.0), {"n": js.Final("n")})


def assert_matches(study, params, **options):
    """The standard error of `estimate` has 1,023 degrees of freedom, and so is itself uncertain by a few per cent."""
    table, result = js.per_sample(study, params, **options), js.estimate(study, params, **options)
    assert len(table.columns) == len(result.rows)
    for (_, column), row in zip(table.items(), result.rows, strict=True):
        assert column.name[1] == (row.wrt or "") and table.attrs["methods"][column.name] == row.method
        assert column.mean() == pytest.approx(row.estimate, abs=row.stderr / 100)
        assert (0.7 if row.method == "fd" else 0.85) * row.stderr <= column.sem() <= 1.15 * row.stderr, row
    return table, result


def test_plain_means_are_each_paths_own_numbers():
    table, _ = assert_matches(FIRST_TEN, LIGHT, method="ipa", samples=3000, seed=4)
    paths = js.simulate(FIRST_TEN, LIGHT, samples=3000, seed=4)
    assert list(table.columns[:3]) == [("sojourn", ""), ("sojourn", "lam"), ("sojourn", "mu")]
    np.testing.assert_allclose(table["last_wait", ""], paths["wait"][:, -1], rtol=1e-6)
    assert (table["last_wait", "lam"][table["last_wait", ""] == 0] == 0).all()


@pytest.mark.parametrize("samples", [2, 5001, 150_000])
def test_a_row_for_each_cycle(samples):
    table = (
        js.per_sample(MM1, LIGHT, samples=samples) if samples == 2 else assert_matches(MM1, LIGHT, samples=samples)[0]
    )
    assert len(table) == samples


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "params", "options"),
    [
        (TAILS, LIGHT, {"method": {"lam": "kernel", "mu": "lr"}}),
        (COURSE, CHAIN, {"method": "wd"}),
        (COURSE, CHAIN, {"method": "lr", "order": 2, "compiler": "xla"}),
        (MM1, LIGHT, {"method": "wd"}),
        (DECAY, {"m": 1.0}, {"method": "lr", "samples": 2048}),
    ],
    ids=["windows", "phantoms", "second order", "phantoms in cycles", "batches"],
)
def test_every_kind_of_run(study, params, options):
    options = {"samples": 20_000} | options
    table, _ = assert_matches(study, params, **options)
    assert len(table) == options["samples"] and table.notna().all().all()


@pytest.mark.slow
def test_controls_are_those_that_the_whole_run_fitted():
    plan = js.plan(LONG_CHAIN, {"lam": 50.0})
    assert "controlled" in " ".join(assert_matches(LONG_CHAIN, {"lam": 50.0}, plan=plan, samples=20_000)[1].notes)


@pytest.mark.slow
def test_differences_in_cycles_have_fewer_rows_and_say_so():
    with pytest.warns(UserWarning, match="do not line up"):
        table, _ = assert_matches(MM1, LIGHT, method="fd", samples=50_000)
    assert 2048 <= len(table) < 50_000


def test_limits_and_warnings():
    with pytest.raises(js.InputError, match="1,000,000"):
        js.per_sample(MM1, LIGHT, samples=10**7)
    with pytest.raises(js.InputError, match="limit of 20,000,000 numbers"):
        js.per_sample(one_draw(lambda p: js.Exponential(p.sum())), np.ones(30), samples=10**6)
    with pytest.warns(UserWarning, match="few|small"):
        assert js.per_sample(MM1, LIGHT, samples=10).attrs["warnings"]

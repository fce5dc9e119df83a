import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import recursion

import jaxsens as js
from jaxsens import InputError
from jaxsens.config.formulas import Formula
from jaxsens.config.syntax import MAX_LENGTH, MAX_NESTING

VALUES = {"x": -3.0, "y": 2.0, "w": np.array([1.0, 5.0, 2.0]), "m": np.array([[1.0, 2.0], [3.0, 4.0]]), "lambda": 0.5}
quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


def on_host(text, **values):
    return Formula(text, "field")(VALUES | values)


def traced(text, **values):
    return jax.jit(Formula(text, "field"))(VALUES | values)


@pytest.mark.parametrize("run", [on_host, traced])
def test_values(run):
    cases = {
        "1 + 2 * y - 6 / y / 3": 4,
        "-y ** 2": -4,
        "y ** 3 ** 2": 512,
        "x ** 2 + x ** -1 * 3": 8,
        "2 / 3": 2 / 3,
        "1e-3 + .5 + 1_000": 1000.501,
        "(x < y) + (x < y)": 2,
        "-(x < y) - (y > 0)": -2,
        "x < 0 < y <= 2": 1,
        "x < y < 1": 0,
        "(y and x) * 3 + (0 or y)": 4,
        "not x > 0 and not 0": 1,
        "min(y, x, 0) + max(w) + min(w)": 3,
        "sum(w > 1) + sum(w * w)": 32,
        "sum(max(w, y))": 9,
        "w[1] + m[1][0] + m[0, 1] + w[y]": 12,
        "abs(x) + exp(log(y)) + sqrt(y * 8)": 9,
        "where(x > 0, log(x), 7)": 7,
        "x > 0 and log(x) > 1": 0,
        "x < 0 or log(x) > 1": 1,
        " lambda\n * 2 ": 1,
    }
    assert dict(zip(cases, run(list(cases)).tolist(), strict=True)) == pytest.approx(cases)


@pytest.mark.parametrize("run", [on_host, traced])
@pytest.mark.filterwarnings("error")
def test_undefined_values_are_inf_or_nan_and_no_comparison_hides_them(run):
    assert run(["1 / 0", "y / (y - 2)", "-log(y - 2)", "10 ** 400", "exp(1000 * y)"]).tolist() == [math.inf] * 5
    hidden = ["log(x) > 0", "not sqrt(x)", "where(log(x) > 0, 1, 2)", "y > 0 and log(x) > 0", "min(log(x), 1)"]
    assert np.isnan(run(["log(-1)", "x ** 0.5", "0 / 0", *hidden])).all()


def test_known_numbers_stay_in_numpy():
    text = "where(x > 0 or not y, w[1], min(w) ** 2) + sum(exp(w)) * (1 < y < 3)"
    assert type(on_host(text)) is np.float64


def test_integers_and_booleans_are_reals():
    values = {"k": jnp.int32(100_000), "b": jnp.asarray(True)}
    assert traced(["k * k", "k ** -1", "b + b", "-b", "w[b]"], **values).tolist() == [1e10, 1e-5, 2, -1, 5]


def test_whole_powers_differentiate_at_negative_numbers_and_zero():
    square = Formula("x ** 2", "field")
    slope = jax.grad(lambda x: square({"x": x}))
    assert (slope(-3.0), slope(0.0), jax.grad(slope)(0.0)) == (-6, 0, 2)


@pytest.mark.parametrize(
    "text",
    [
        "where(x > 0, sqrt(x), 2 * x)",
        "where(x <= 0, 2 * x, log(x) + 1 / x + x ** 0.5 + x ** -2)",
        "where(x > 0, where(x < 9, exp(1 / x), 0), 2 * x)",
        "sum(where(x * w > 0, sqrt(x * w), x * w)) / 4",
        "where(x > 0, sum(sqrt(x * w)), 2 * x)",
    ],
)
def test_an_unused_branch_leaves_the_gradient_alone(text):
    formula = Formula(text, "field")
    slopes = jax.vmap(jax.grad(lambda x: formula(VALUES | {"x": x})))
    assert jax.jit(slopes)(jnp.array([0.0, -1.0])).tolist() == [2, 2]


def test_a_guard_in_a_branch_keeps_a_sum_whole():
    assert traced("where(w > 1, sum(sqrt(w * w)), 0)").tolist() == [0, 8, 8]


def test_an_index_is_never_clamped():
    for index in ("3", "-1", "0.5", "y + 1"):
        with pytest.raises(InputError, match=r"field: index .* from 0 to 2"):
            on_host(f"w[{index}]")
    with pytest.raises(InputError, match="outside"):
        traced("w[3]")
    assert np.isnan(traced(["w[y + 1]", "w[y - 3]", "w[y / 4]", "w[log(x)]", "w[1e12 * y]", "w[y + 1] > 0"])).all()


def test_min_and_max_trace_to_their_own_primitives():
    program = str(jax.make_jaxpr(Formula("min(x, y) + max(x, y, 0)", "field"))(VALUES))
    assert "min" in program and "max" in program and "select_n" not in program


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("__import__('os')", "unknown function '__import__'"),
        ("x.__class__", "unknown name"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("lamda", "Did you mean 'lambda'"),
        ("x ^ 2", "for a power"),
        ("x = 2", "=="),
        ("0,5", "decimals take a point"),
        ("2 x", "character 3"),
        ("x if y else 1", "where"),
        ("x // 2", "unexpected '/'"),
        ("x # note", "unexpected '#'"),
        ("w[0:2]", "unexpected ':'"),
        ("(x + 1", r"'\)' should follow"),
        (" ", "empty"),
        ("1e999", "too large; the limit is 1.8e308"),
        ("log(x, 2)", "takes 1 argument"),
        ("max(x)", "several numbers or one array"),
        ("x[0]", "only an array"),
        ("w + m", "shapes"),
        ("(" * 1000 + "x" + ")" * 1000, f"{MAX_NESTING} levels"),
        ("-" * 1000 + "x", f"{MAX_NESTING} levels"),
        ("x" + " + x" * MAX_LENGTH, "characters"),
        (True, "not true"),
        ([1, True], "not true"),
        ([[1, 2], [3]], "same length"),
        (["x", [1, 2]], "same shape"),
        ([], "empty"),
        (math.nan, "nan"),
        (10**400, "too large; the limit is 1.8e308"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_field(text, said):
    with pytest.raises(InputError, match=f"^field: .*{said}"):
        Formula(text, "field", VALUES)(VALUES)


def test_the_limits_themselves_are_allowed():
    assert on_host("y" + "+y" * (MAX_LENGTH // 2 - 1)) == MAX_LENGTH
    assert traced("(0 or 1 and 0 < 1 + 1 * " * MAX_NESTING + "y" + ")" * MAX_NESTING) == 1


def test_a_long_list_of_numbers_is_one_constant():
    formula = Formula(np.eye(100).tolist(), "field")
    assert not jax.make_jaxpr(lambda: formula({}))().eqns


def _grown(parts):
    signs = st.sampled_from(["+", "-", "*", "<", ">=", "==", "!="])
    return st.one_of(
        st.builds("{} {} {}".format, parts, signs, parts),
        st.builds("({})".format, parts),
        st.builds("-{}".format, parts),
        st.builds("({}) ** 2".format, parts),
        st.builds("(not {})".format, parts),
        st.builds("({} > 0 {} {} > 0)".format, parts, st.sampled_from(["and", "or"]), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
    )


@quick
@given(st.recursive(st.sampled_from(["x", "y", "0", "1.5", "w[1]"]), _grown, max_leaves=8))
def test_agrees_with_python(text):
    expected = eval(text, {"x": -3.0, "y": 2.0, "w": [1.0, 5.0, 2.0]})
    assert on_host(text) == pytest.approx(float(expected))


@pytest.mark.slow
@quick
@given(
    st.lists(st.sampled_from([*"xywm012.,()[]+-*/<=!e_ ", "**", " and ", " not ", "min(", "where(", "é"])) | st.text()
)
def test_any_text_gives_numbers_or_a_refusal(pieces):
    with contextlib.suppress(InputError):
        assert np.asarray(on_host("".join(pieces))).dtype == float


@pytest.mark.parametrize("compiler", ["llvm", "xla"])
def test_a_quotient_is_correctly_rounded(compiler):
    """A compiler would multiply by the reciprocal: 98 × (1 / 49) is under 2, and 3 × (1 / 10) is over 0.3."""
    formula = Formula("floor(98 * n / 49) + 10 * floor(98 * n / k) + 100 * (3 * n / 10 > 0.3)", "field")
    study = recursion(lambda p: {"n": js.Empirical([1.0, 1.0])}, lambda p, state, drawn: (state, formula(p | drawn)))
    assert js.estimate(study, {"k": 49.0}, order=0, samples=100, compiler=compiler)["y"].value.estimate == 22


@pytest.mark.slow
def test_a_quotient_hides_no_boundary():
    formula = Formula("z / 3 > level", "field")
    study = recursion(lambda p: {"z": js.Normal(0.0, 1.0)}, lambda p, state, drawn: (state, formula(p | drawn)))
    row = js.estimate(study, {"level": 0.0}, method="spa", samples=1000).rows[1]
    assert row.method == "spa" and row.estimate == pytest.approx(-3 / math.sqrt(2 * math.pi), rel=1e-5)

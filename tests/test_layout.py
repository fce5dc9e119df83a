"""The shape of the package: which way its imports point, what shared code may ask, its types and its docstrings."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import pytest

import jaxsens as js
from jaxsens.estimators.catalogue import METHODS

PACKAGE = Path(js.__file__).parent
SOURCES = {path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
LAYERS = """
    __main__ cli fitting config analyses optimization logs planning diagnostics runs estimators sampling discontinuities
    functions engine exact data results report progress study measures models distributions horizons parameters stats
    mistakes compiler jaxprs records checks arrays files terminal tuning unstable errors __init__
"""
PUBLIC = {name: getattr(js, name) for name in js.__all__ if name != "exact"}
PUBLIC |= {f"exact.{name}": getattr(js.exact, name) for name in js.exact.__all__}


def nodes(kind):
    return [(path, node) for path, tree in SOURCES.items() for node in ast.walk(tree) if isinstance(node, kind)]


def layer(path):
    return path.parts[0].removesuffix(".py")


@pytest.mark.slow
def test_imports_point_one_way():
    """Those inside functions count, and those for the type checker."""
    order = LAYERS.split()
    modules = [(path, alias.name) for path, node in nodes(ast.Import) for alias in node.names]
    modules += [(path, f"{node.module}.{alias.name}") for path, node in nodes(ast.ImportFrom) for alias in node.names]
    imports = {(layer(path), module.split(".")[1]) for path, module in modules if module.startswith("jaxsens.")}
    imports = {(source, target) for source, target in imports if target != "__version__"}
    assert set(map(layer, SOURCES)) == set(order) and ("runs", "engine") in imports
    assert not [node for _, node in nodes(ast.ImportFrom) if node.level]
    assert sorted(pair for pair in imports if order.index(pair[0]) > order.index(pair[1])) == []


@pytest.mark.slow
def test_one_module_holds_the_less_stable_names_of_jax():
    used = [(path, node.module) for path, node in nodes(ast.ImportFrom)]
    used += [(path, alias.name) for path, node in nodes(ast.Import) for alias in node.names]
    used += [(path, ast.unparse(node)) for path, node in nodes(ast.Attribute)]
    risky = re.compile(r"jax\.(_src|core|extend|experimental|interpreters|custom_batching|custom_derivatives)\b")
    assert {str(path) for path, name in used if risky.match(name)} == {"unstable.py"}


@pytest.mark.slow
def test_shared_code_names_no_method_and_no_kind_of_measure():
    measures = {name for name, own in PUBLIC.items() if getattr(own, "__module__", "").startswith("jaxsens.measures")}
    classes = measures - {"Measure"} | {own.__name__ for own in METHODS.values()}
    own_files = {
        f"{name}.py"
        for name in [*METHODS, "hybrid", "catalogue", "phantoms", "martingale_controls", "policy", "from_pathwise"]
    }

    def is_shared(path):
        core = LAYERS.split()[LAYERS.split().index("analyses") : LAYERS.split().index("data")]
        return layer(path) in core and layer(path) != "logs" and path.name not in own_files

    assert {"Quantile", "WD"} <= classes
    assert [(str(path), node.id) for path, node in nodes(ast.Name) if is_shared(path) and node.id in classes] == []
    tests = [(path, node) for path, node in nodes(ast.Compare) if is_shared(path)]
    texts = [(path, part) for path, node in tests for part in ast.walk(node) if isinstance(part, ast.Constant)]
    assert [(str(path), part.value) for path, part in texts if part.value in METHODS] == []


@pytest.mark.slow
def test_few_annotations_are_any_and_nothing_is_another_name_for_it():
    found = [getattr(node, "returns", None) or getattr(node, "annotation", None) for _, node in nodes(ast.AST)]
    annotations = [ast.unparse(own) for own in found if own is not None]
    assert sum(bool(re.search(r"\bAny\b", own)) for own in annotations) <= 0.12 * len(annotations)
    assert [path for path, node in nodes((ast.Assign, ast.AnnAssign)) if getattr(node.value, "id", "") == "Any"] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments(name):
    public = PUBLIC[name]
    text = inspect.cleandoc(public.__doc__ or "")
    assert text and not text.startswith(f"{public.__name__}(")  # which is what a dataclass is given by default
    if inspect.isclass(public) and issubclass(public, Exception):
        return
    parameters = inspect.signature(public).parameters.values()
    arguments = {own.name for own in parameters if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)}
    section = text.partition("Args:\n")[2].partition("\n\n")[0]
    assert set(re.findall(r"^    (\w+): ", section, re.MULTILINE)) == {own for own in arguments if own[0] != "_"}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = inspect.cleandoc(PUBLIC[name].__doc__), []
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert inspect.isclass(PUBLIC[name]) or "Returns:\n" in text
    assert any(line.want for line in example.examples)
    assert not doctest.DocTestRunner().run(example, out=report.append).failed, "".join(report)

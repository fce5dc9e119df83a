"""The manual's examples run, its links resolve, and it names the whole interface."""

import ast
import re
from pathlib import Path

import pytest

import jaxsens as js
from docs.tools.examples import DOCS, FENCE, commands, run_page

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def read(page: Path) -> str:
    return page.read_text(encoding="utf-8")


def words(text: str) -> set[str]:
    """Those of the first line of each paragraph, since later ones may tell of the machine."""
    return {
        word for paragraph in text.split("\n\n") for word in re.findall(r"\b[a-z_]{3,}\b", paragraph.split("\n")[0])
    }


@pytest.mark.slow
@each_page
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    """Digits are not compared, since they may depend on the version of JAX. The estimators have tests of their own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSENS_NO_CACHE", "1")
    for block, printed in run_page(page):
        assert block[3].strip() and words(block[3]) - {"cores", "core", "cpu"} <= set(re.findall(r"\w+", printed))


def test_commands_are_found_however_they_are_written():
    block = (
        "make test\ncd x && .venv/bin/jaxsens examples a > a.toml  # a copy\n$ jaxsens estimate \\\n  'a b' | head\n"
    )
    assert list(commands(block)) == [(["examples", "a"], "a.toml"), (["estimate", "a b"], None)]


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    generated = re.findall(r"^::: (\S+)", read(page), re.MULTILINE)
    return {*generated, *(re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings)}


@each_page
def test_the_links_resolve_in_the_plain_files(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", read(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_reference_has_each_public_name_once():
    listed = [name for page in PAGES for name in re.findall(r"^::: jaxsens\.(\S+)", read(page), re.MULTILINE)]
    assert sorted(listed) == sorted({*js.__all__, *(f"exact.{name}" for name in js.exact.__all__)} - {"exact"})


def test_each_message_that_the_manual_quotes_is_in_the_source():
    trees = [ast.parse(read(path)) for path in (ROOT / "jaxsens").rglob("*.py")]
    source = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    cells = re.findall(r"^\| (.*?) \|", read(DOCS / "reference/messages.md"), re.MULTILINE)
    quoted = [phrase for cell in cells for phrase in re.findall(r'"(.*?)"', cell)]
    assert len(quoted) > 50 and [phrase for phrase in quoted if phrase.lower() not in source.lower()] == []


@pytest.mark.parametrize("page", sorted((DOCS / "contributing").glob("*.md")), ids=lambda page: page.name)
def test_the_guide_for_contributors_names_real_files(page):
    named = re.findall(r"`((?:\w+/)+(?:\w+\.(?:py|md))?|\w+\.py)`", read(page))
    assert [name for name in named if not ((ROOT / "jaxsens" / name).exists() or (ROOT / name).exists())] == []

"""Running the manual's examples. `python -m docs.tools.examples PAGE...` stores their output and their pictures.

A page's `python` blocks run in turn in one namespace, and so do the `jaxsens` commands in its `sh` blocks. A block that
opens with "```text title="Output"" shows what the one before it printed.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path

from docs.tools.sample_files import write_sample_files
from jaxsens.cli import main

DOCS = Path(__file__).parents[1]
FENCE = re.compile(r"^ *```(\w*)([^\n]*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def commands(block: str) -> Iterator[tuple[list[str], str | None]]:
    """The arguments of each jaxsens command, and the file that its output is sent to."""
    for line in block.replace("\\\n", " ").splitlines():
        for part in line.split("&&"):
            if found := re.match(r"\s*(?:\$ )?(?:\S*/|\S*python\S* -m )?jaxsens (.*)", part):
                words = shlex.split(found[1], comments=True)
                end = next((index for index, word in enumerate(words) if word in (">", "|")), len(words))
                yield words[:end], words[end + 1] if words[end : end + 1] == [">"] else None


def _run_commands(block: str) -> None:
    for arguments, target in commands(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            status = main(arguments)
        if status:
            raise RuntimeError(f"jaxsens {shlex.join(arguments)} ended with status {status}")
        if target:
            Path(target).write_text(printed.getvalue(), encoding="utf-8")
        else:
            print(printed.getvalue(), end="")


def run_page(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Run the examples in the working folder. Yield each block of output, with what was really printed."""
    text, namespace, printed = page.read_text(encoding="utf-8"), {"__name__": __name__}, io.StringIO()
    write_sample_files(text)
    for block in FENCE.finditer(text):
        language, options, body = block.groups()
        if '"Output"' in options:
            yield block, printed.getvalue()
        with contextlib.redirect_stdout(printed := io.StringIO()):
            if language == "python":
                above = "\n" * text.count("\n", 0, block.start(3))  # so that a traceback shows the page's own line
                exec(compile(above + body, str(page), "exec"), namespace)
            elif language == "sh":
                _run_commands(body)
            elif language == "toml" and (named := re.search(r'title="(.*)"', options)):
                Path(named[1]).write_text(body, encoding="utf-8")


def _wrapped(line: str) -> str:
    is_in_table = "  " in line.strip()
    return (line if is_in_table else textwrap.fill(line, 96, subsequent_indent="    ", break_on_hyphens=False)) + "\n"


def store(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(run_page(page))):
            text = text[: block.start(3)] + "".join(map(_wrapped, printed.splitlines())) + text[block.end(3) :]
        for picture in Path().glob("*.png"):
            if f"images/{picture.name})" in text:
                shutil.copy(picture, DOCS / "images")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        store(Path(name).resolve())

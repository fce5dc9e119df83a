"""MkDocs hooks: formulas become MathML, which needs no script, and the notebooks join the site as downloads."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The pages have the symbols themselves, to read well as plain text. The converter would space those as letters.
_OPERATORS = str.maketrans({"≤": r"\le ", "≥": r"\ge ", "≈": r"\approx ", "±": r"\pm "})


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in [*_NOTEBOOKS.glob("*.ipynb"), *_NOTEBOOKS.glob("*.xml")]:
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """In the repository the notebooks lie beside `docs`, and in the site within it."""
    return markdown.replace("../notebooks/", "notebooks/")


def on_page_content(page_html: str, **_: object) -> str:
    def mathml(formula: re.Match[str]) -> str:
        latex = html.unescape(formula[2]).translate(_OPERATORS)
        return convert(latex, display="block" if formula[1] == "div" else "inline")

    return _FORMULA.sub(mathml, page_html)

"""The configs that ship with the package."""

import os
from pathlib import Path
from typing import Annotated

import typer

from jaxsens.cli.common import show
from jaxsens.errors import InputError, unknown_name


def shipped() -> dict[str, Path]:
    """The example configs' paths, by name. They are inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(config: str) -> str:
    """The path of a config: the file of that name, or else the example. No example's name has a folder or an ending."""
    if (os.path.exists(config) and not os.path.isdir(config)) or not config.isidentifier():
        return config
    if config not in (known := shipped()):
        if os.path.isfile(f"{config}.toml"):
            raise InputError(f"there is no file {config}. Did you mean {config}.toml?")
        raise InputError(f"there is no file {config}, and it is an {unknown_name('example', config, known)}")
    return str(known[config])


def examples(name: Annotated[str | None, typer.Argument(help="The example to print.")] = None) -> None:
    """List the example configs, or print one.

    To start your own: jaxsens examples mg1 > mine.toml
    """
    texts = {stem: path.read_text(encoding="utf-8") for stem, path in shipped().items()}
    if name is None:
        width = max(map(len, texts), default=0)
        show("".join(f"{stem:{width}}  {text.splitlines()[0].lstrip('# ')}\n" for stem, text in texts.items()))
    elif name.removesuffix(".toml") in texts:
        show(texts[name.removesuffix(".toml")])
    else:
        raise unknown_name("example", name, texts)

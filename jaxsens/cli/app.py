"""The command's subcommands (verbs), and the one place where an error becomes a message and an exit status."""

from collections.abc import Sequence
from typing import Annotated

import typer

import jaxsens
from jaxsens.cli import INTERRUPTED, REFUSED, verbs
from jaxsens.cli.common import say, show
from jaxsens.cli.examples import examples
from jaxsens.cli.trace import trace
from jaxsens.errors import JaxsensError

# Plain help: rich's markup would swallow "[run]" and "w[2]", and doubles the time that --help takes.
app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]})
for verb in (verbs.estimate, verbs.compare, verbs.what_if, verbs.optimize, verbs.select, trace, examples):
    app.command()(verb)


def _version(wanted: bool) -> None:
    if wanted:
        show(f"jaxsens {jaxsens.__version__}\n")
        raise typer.Exit


@app.callback()
def _jaxsens(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Values and derivatives of simulated systems, with confidence intervals.

    To start: jaxsens estimate mg1
    """


def run(arguments: Sequence[str]) -> int:
    try:
        return typer.main.get_command(app).main(list(arguments) or ["--help"], "jaxsens", standalone_mode=False) or 0
    except JaxsensError as error:
        say(f"error: {error}")
    except MemoryError:
        say("error: out of memory. Use a smaller model, or fewer measures and parameters.")
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except Exception as error:
        if not hasattr(error, "format_message"):  # a usage error's class has no public name in every Typer
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", "jaxsens")
        say(f"error: {error.format_message().rstrip('.')}. See `{command} --help`.".replace("?. ", "? "))
    return REFUSED

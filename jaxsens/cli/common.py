"""What every verb shares: the flags for output, and writing a result."""

import functools
import io
import os
import sys
import warnings
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsens.cli import INTERRUPTED, REFUSED
from jaxsens.errors import InputError
from jaxsens.files import RESULT_ENDINGS, checked_ending, write_atomically
from jaxsens.terminal import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsens.results import Result

PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


class Formats(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def writable(path: Path | None) -> Path | None:
    """The path, checked for writing now so that a long run does not fail at its end."""
    if path is None:
        return None
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder; name a file.")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only.")
    if os.path.isfile(path) or not os.path.exists(path):  # a device or pipe needs no folder
        if not os.path.isdir(folder):
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {path}: no permission to write in {path.parent}.")
    return path


def _output(path: Path | None) -> Path | None:
    named_format(writable(path))
    return path


def picture_file(path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in PICTURES:
        raise InputError(f"{path} is to hold a picture, so its name must end in one of {', '.join(PICTURES)}.")
    return writable(path)


Format = Annotated[
    Formats | None,
    typer.Option("--format", help="Default: table, or what --output's ending says: .json, .csv, .tsv or .xlsx."),
]
Output = Annotated[
    Path | None,
    typer.Option("--output", metavar="FILE", callback=_output, help="Write the result here, not to standard output."),
]
Plot = Annotated[
    Path | None,
    typer.Option("--plot", metavar="FILE", callback=picture_file, help="Also draw it, as .png, .svg or .pdf."),
]
Confidence = Annotated[float | None, typer.Option("--confidence", help="Level of the intervals. Default: 0.95.")]


def say(message: str) -> None:
    """Write to standard error."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Write to standard output, whatever its encoding, and whether or not anyone still reads it."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"cannot write to standard output: {error.strerror}.") from None


def named_format(output: Path | None) -> str | None:
    ending = checked_ending(output, RESULT_ENDINGS, "the printed table") if output else None
    return ending and ending[1:]


def check_format(format: str | None, output: Path | None) -> None:
    """Check --format against --output's ending. A mismatch is a warning for a text file, and an error for .xlsx."""
    named = named_format(output)
    if format is None or named in (None, format):
        return
    if named == "xlsx":
        raise InputError(f"--format {format} is text, and {output} names a workbook; leave out --format, or rename it.")
    say(f"warning: {output} will hold the format {format}, as --format asks, though its name says {named}.")


def emit(
    result: "Result", format: str | None, output: Path | None, plot: Path | None, histograms: Path | None = None
) -> None:
    """Write the result, its warnings and its pictures. A result that its file cannot take goes to standard output."""
    format, faults = format or named_format(output) or "table", []
    if output is None:
        show(_rendered(result, format))
    elif fault := _attempt(lambda: _write(result, format, output)):
        faults.append(f"{fault} The result is on standard output instead.")
        show(_rendered(result, "csv" if format == "xlsx" else format))
    for warning in result.warnings:
        say(f"warning: {warning}")
    for path, drawing in ((plot, "plot"), (histograms, "plot_histograms")):
        if path is not None and (fault := _attempt(functools.partial(_draw, getattr(result, drawing), path))):
            faults.append(fault)
    if faults:
        say(f"error: {' '.join(faults)}")
    if faults or result.interrupted:
        raise typer.Exit(INTERRUPTED if result.interrupted else REFUSED)


def _attempt(action: Callable[[], None]) -> str | None:
    try:
        action()
    except InputError as error:
        return str(error)
    return None


def _write(result: "Result", format: str, output: Path) -> None:
    if format == "xlsx":
        from jaxsens.report.workbook import to_xlsx

        write_atomically(output, to_xlsx(result))
    else:
        write_atomically(output, _rendered(result, format))


def _rendered(result: "Result", format: str) -> str:
    from jaxsens.report.tables import to_csv, to_text

    if format == "json":
        return result.to_json() + "\n"
    if format == "table":
        return to_text(result, warnings=False) + "\n"
    return to_csv(result, "\t" if format == "tsv" else ",")


def _draw(figure: Callable[[], "Figure"], path: Path) -> None:
    picture = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure().savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    if any("missing from" in str(warning.message) for warning in caught):
        say("warning: the picture's font lacks some letters of your names; set font.family in a matplotlibrc file.")
    write_atomically(path, picture.getvalue())

"""`jaxsens trace`: derivatives from the log of a real system."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsens.cli.cache import use_cache
from jaxsens.cli.common import Confidence, Format, Output, Plot, check_format, emit, writable
from jaxsens.errors import InputError

_LAWS = "exponential, gamma, weibull or normal."


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def trace(
    log: Annotated[
        Path, typer.Argument(metavar="LOG", help="A row for each customer or event: CSV, xlsx, Parquet or XES.")
    ],
    arrival: Annotated[str | None, _flag("COLUMN", "When the customer arrived. Default: arrival.")] = None,
    start: Annotated[str | None, _flag("COLUMN", "When service began. Default: start.")] = None,
    end: Annotated[str | None, _flag("COLUMN", "When service ended. Default: end.")] = None,
    wait: Annotated[str | None, _flag("COLUMN", "How long the wait lasted, in place of a time.")] = None,
    service: Annotated[str | None, _flag("COLUMN", "How long service lasted, in place of a time.")] = None,
    gave_up: Annotated[str | None, _flag("COLUMN", "When a customer who was not served left.")] = None,
    date: Annotated[str | None, _flag("COLUMN", "The date, where the others hold times of day.")] = None,
    group: Annotated[str | None, _flag("COLUMN", "Take its groups as replications; 'day' for calendar days.")] = None,
    where: Annotated[list[str] | None, _flag("COLUMN=VALUE", "Keep these rows. May repeat.")] = None,
    case: Annotated[str | None, _flag("COLUMN", "In an event log: arrive when this case's last activity ends.")] = None,
    within: Annotated[float | None, _flag("TIME", "Add the share served after at most this wait.")] = None,
    servers: Annotated[int | None, _flag("N", "How many served. Adds the derivative by speed.")] = None,
    roster: Annotated[bool, typer.Option("--roster", help="Estimate the servers at work in each hour.")] = False,
    agent: Annotated[str | None, _flag("COLUMN", "Who served, for --roster.")] = None,
    shift_hours: Annotated[list[int] | None, _flag("N", "Roster whole shifts of so many hours. May repeat.")] = None,
    arrival_rate: Annotated[float | None, _flag("RATE", "A known rate. Default: estimated.")] = None,
    service_rate: Annotated[float | None, _flag("RATE", "A known rate of one server. Default: estimated.")] = None,
    arrival_dist: Annotated[str, _flag("NAME", f"Times between arrivals: {_LAWS}")] = "exponential",
    service_dist: Annotated[str, _flag("NAME", f"Service times: {_LAWS}")] = "exponential",
    missing: Annotated[list[str] | None, _flag("VALUE", "Means 'did not happen'. May repeat.")] = None,
    unit: Annotated[
        str | None, _flag("UNIT", "ms, s, min, h or d: of plain numbers, or of results from clock times (min).")
    ] = None,
    duration_unit: Annotated[
        str | None, _flag("UNIT", "Of numbers in --wait and --service, or of the last field of 2:00 (s).")
    ] = None,
    clock: Annotated[
        bool | None, typer.Option("--clock/--no-clock", help="Whether 911 or 9.11 means 9:11. Default: detected.")
    ] = None,
    tolerance: Annotated[float | None, _flag("TIME", "How far a start may precede its arrival.")] = None,
    date_order: Annotated[str | None, _flag("ORDER", "dmy, mdy or ymd, for dates such as 01/02/2024.")] = None,
    decimal: Annotated[str | None, _flag("MARK", "'.' or ',', for numbers such as 1,234.")] = None,
    encoding: Annotated[str | None, _flag("NAME", "Such as cp1251. Default: detected.")] = None,
    sheet: Annotated[str | None, _flag("NAME", "The workbook's sheet.")] = None,
    header: Annotated[
        bool | None, typer.Option("--header/--no-header", help="With none, columns are 1, 2, ... Default: detected.")
    ] = None,
    write_config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", callback=writable, help="Fit and try a model, with --roster or --servers."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Let --write-config replace a file.")] = False,
    jackknife: Annotated[bool, typer.Option(help="Remove most of the bias of a short log.")] = True,
    confidence: Confidence = None,
    format: Format = None,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """Estimate waits and their derivatives from the log of a real system."""
    files = [path.resolve() for path in (log, write_config, output, plot) if path is not None]
    if len(set(files)) < len(files):
        raise InputError("the log, --write-config, --output and --plot must be different files.")
    check_format(format, output)

    kept: dict[str, list[str]] = {}
    for condition in where or ():
        name, equals, value = condition.partition("=")
        if not (equals and name.strip()):
            raise InputError(f"--where takes COLUMN=VALUE, such as activity=triage, not {condition!r}.")
        kept.setdefault(name.strip(), []).append(value)

    from jaxsens.fitting import from_trace

    if roster or write_config is not None:
        use_cache()
    result = from_trace(
        log,
        arrival=arrival,
        start=start,
        end=end,
        wait=wait,
        service=service,
        gave_up=gave_up,
        date=date,
        group=group,
        where=kept,
        case=case,
        missing=missing or (),
        unit=unit,
        duration_unit=duration_unit,
        clock=clock,
        within=within,
        servers=servers,
        roster=roster,
        agent=agent,
        shift_hours=shift_hours or (),
        arrival_rate=arrival_rate,
        service_rate=service_rate,
        arrival_dist=arrival_dist,
        service_dist=service_dist,
        jackknife=jackknife,
        confidence=0.95 if confidence is None else confidence,
        write_config=write_config,
        overwrite=overwrite,
        tolerance=tolerance,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header=header,
    )
    emit(result, format, output, plot)

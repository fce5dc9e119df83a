"""A config for `estimate` and `optimize`, fitted to a log."""

import json
import os
import textwrap
from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc

from jaxsens.errors import InputError
from jaxsens.logs.profile import Profile
from jaxsens.logs.reading import Log

MAX_VALUES = 10_000
MAX_CUSTOMERS_A_PATH = 1_000_000
_STEADY_CUSTOMERS = 2000
_TARGET, _MOST_ABANDONED = 0.8, 0.05


def config_text(log: Log, profile: Profile, servers: int, within: float | None, steady: bool) -> tuple[str, list[str]]:
    """The TOML, and what its user should know. `steady` says that the arrivals passed as steady Poisson."""
    service, said = np.sort(log.service[log.served]), []
    rates, every, warmup = profile.rates, profile.every, 0.0
    length = every * len(rates)
    if profile.first_hour is not None:
        periods = f"Poisson arrivals for each hour from {profile.first_hour}:00, averaged over the log."
    elif steady and log.group is None:
        rates, periods = rates.mean(keepdims=True), "Poisson arrivals at the log's steady rate."
        every = length = max(_STEADY_CUSTOMERS / rates[0], 100 * service.mean())
        warmup = length / 4
    else:
        periods = f"Poisson arrivals in {len(rates)} equal periods along the log or its groups."
    if (customers := rates.sum() * every) > MAX_CUSTOMERS_A_PATH:
        raise InputError(
            f"one run of the model would hold {customers:,.0f} customers, and the limit is {MAX_CUSTOMERS_A_PATH:,}. "
            "Give the unit of the log's times, so that it can be folded into one day, or use a shorter log."
        )
    volumes = profile.volumes if log.group is not None or len(profile.volumes) < 5 else profile.volumes[1:-1]
    if len(volumes) > 2 and volumes.var() > 5 * volumes.mean():
        low, high = np.array([volumes.min(), volumes.max()]) / customers
        said.append(
            f"The config describes an average day, but the days had {low:.2g} to {high:.2g} times its arrivals. Waits "
            "grow faster than demand, so set demand to try a busy day."
        )
    values = "The observed service times."
    if len(service) > MAX_VALUES:
        values = f"The {len(service):,} observed service times, as the means of {MAX_VALUES:,} equally likely slices."
        running = np.interp(
            np.linspace(0, len(service), MAX_VALUES + 1), np.arange(len(service) + 1), np.append(0, service.cumsum())
        )
        service = np.maximum(np.diff(running), 0) * MAX_VALUES / len(service)

    within = float(f"{service.mean() / 4:.2g}") if within is None else within
    patience = _patience(log)
    low, high = _speed_range(rates, service.mean(), servers)
    limits = [f'{{ measure = "short_wait", at_least = {_TARGET} }}']
    limits += [f'{{ measure = "abandoned", at_most = {_MOST_ABANDONED} }}'] if patience else []
    lines = [
        # JSON's escapes keep a file's name on one line, so that it cannot leave its comment.
        f"# Fitted to {len(log.arrival):,} customers of {json.dumps(os.path.basename(log.where))}.",
        f"# Unit of time: {log.unit}.",
        f"# In the log the mean wait was {log.wait.mean():.4g}, and {1 - log.served.mean():.1%} gave up.",
        "# Compare the model with that before relying on it. Its intervals leave out the error of the fit.",
        *(f"# {line}" for sentence in said for line in textwrap.wrap(sentence, 110)),
        "version = 1",
        "\n[parameters]",
        "demand = 1.0  # multiplies every arrival rate",
        "speed = 1.0  # divides every service time",
        "\n[horizon]",
        f"time = {_number(length)}",
        *([f"warmup = {_number(warmup)}"] if warmup else []),
        "\n[measures]",
        'wait = { mean = "wait" }',
        f'short_wait = {{ probability = "wait", at_most = {_number(within)} }}',
        *(['abandoned = { mean = "abandoned" }'] if patience else []),
        'cost = { mean = "speed" }',
        "\n# The slowest service that meets these targets. Replace them with your own.",
        "[optimize]",
        'minimize = "cost"',
        f"variables = {{ speed = {{ low = {_number(low)}, high = {_number(high)} }} }}",
        f"subject_to = [{', '.join(limits)}]",
        "\n[model]",
        'kind = "queue"',
        f"servers = {servers}",
        *([f"patience = {patience}"] if patience else []),
        f"\n# {periods}",
        "[model.arrivals]",
        f"every = {_number(every)}",
        "rates = " + _array(f'"{_number(rate)} * demand"' for rate in rates),
        f"\n# {values}",
        "[model.service]",
        'dist = "empirical"',
        'scale = "1 / speed"',
        "values = " + _array(map(_number, service)),
    ]
    return "\n".join(lines) + "\n", said


def _number(value: float) -> str:
    return repr(float(f"{value:.6g}"))


def _array(items: Iterable[str]) -> str:
    cells = list(items)
    step = 100 // (max(map(len, cells)) + 2)
    return "[\n" + "".join(f"  {', '.join(cells[i : i + step])},\n" for i in range(0, len(cells), step)) + "]"


def _patience(log: Log) -> str | None:
    """Maximum likelihood, where being served shows only that patience was longer than the wait."""
    quit = ~log.served
    if not quit.any() or not log.wait.any():
        return None
    unit = log.wait.sum() / quit.sum()
    waits = np.where(quit, np.maximum(log.wait, log.tick / 3 or 1e-6 * unit), log.wait) / unit
    logs, events, longest = np.log(waits[quit]).sum(), quit.sum(), waits.max()
    shares = waits[waits > 0] / longest

    def log_scale(shape: float) -> float:
        return np.log(longest) + np.log((shares**shape).sum() / events) / shape

    def loss(shape: float) -> float:
        return -(events * (np.log(shape) - shape * log_scale(shape)) + (shape - 1) * logs)

    shape = minimize_scalar(loss, bounds=(0.2, 20), method="bounded").x
    if events < 30 or chdtrc(1, max(2 * (loss(1.0) - loss(shape)), 0)) > 0.01:
        return f'{{ dist = "exponential", rate = {_number(1 / unit)} }}'
    return f'{{ dist = "weibull", shape = {_number(shape)}, scale = {_number(unit * np.exp(log_scale(shape)))} }}'


def _speed_range(rates: np.ndarray, mean_service: float, servers: int) -> tuple[float, float]:
    """From a speed that cannot keep up, to one at which Erlang's formula has hardly anyone wait even at the peak."""

    def chance_of_waiting(load: float) -> float:
        blocked = 1.0
        for count in range(1, servers + 1):
            blocked = load * blocked / (count + load * blocked)
        return blocked / (1 - load / servers * (1 - blocked)) if load < servers else 1.0

    high = 2.0
    while chance_of_waiting(rates.max() * mean_service / high) > (1 - _TARGET) / 5:
        high *= 1.25
    return float(f"{min(0.5, 0.8 * rates.mean() * mean_service / servers):.2g}"), float(np.ceil(high))

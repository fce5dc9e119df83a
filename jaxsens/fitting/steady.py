"""The config of an average day with fixed servers, and an [optimize] table that finds the slowest speed allowed."""

import numpy as np

from jaxsens.fitting.text import TARGET, Parts, number, short_wait
from jaxsens.logs.profile import Profile
from jaxsens.logs.reading import Log

_STEADY_CUSTOMERS = 2000
_MOST_ABANDONED = 0.05


def with_servers(log: Log, profile: Profile, servers: int, within: float | None, steady: bool) -> Parts:
    """The parts of a config with `servers` servers. `steady` says that the arrivals passed as steady Poisson."""
    rates, every, warmup, service = profile.rates, profile.every, 0.0, log.service[log.served].mean()
    length = every * len(rates)
    if profile.first_hour is not None:
        periods = f"Poisson arrivals for each hour from {profile.first_hour}:00, averaged over the log."
    elif steady and log.group is None:
        rates, periods = rates.mean(keepdims=True), "Poisson arrivals at the log's steady rate."
        every = length = max(_STEADY_CUSTOMERS / rates[0], 100 * service)
        warmup = length / 4
    else:
        periods = f"Poisson arrivals in {len(rates)} equal periods along the log or its groups."
    low, high = _speed_range(rates, service, servers)
    limits = [f'{{ measure = "short_wait", at_least = {TARGET} }}']
    limits += [f'{{ measure = "{fate}", at_most = {_MOST_ABANDONED} }}' for fate in log.fates]
    tables = [
        "\n[horizon]",
        f"time = {number(length)}",
        *([f"warmup = {number(warmup)}"] if warmup else []),
        "\n[measures]",
        'wait = { mean = "wait" }',
        f'short_wait = {{ probability = "wait", at_most = {number(short_wait(log, within))} }}',
        *(f'{fate} = {{ mean = "{fate}" }}' for fate in log.fates),
        'cost = { mean = "speed" }',
        "\n# The slowest service that meets these targets. Replace them with your own.",
        "[optimize]",
        'minimize = "cost"',
        f"variables = {{ speed = {{ low = {number(low)}, high = {number(high)} }} }}",
        f"subject_to = [{', '.join(limits)}]",
    ]
    return Parts([], tables, [f"servers = {servers}"], rates, every, periods, servers)


def about_the_average(log: Log, profile: Profile) -> list[str]:
    volumes = profile.volumes if log.group is not None or len(profile.volumes) < 5 else profile.volumes[1:-1]
    if len(volumes) <= 2 or volumes.var() <= 5 * volumes.mean():
        return []
    low, high = np.array([volumes.min(), volumes.max()]) / (profile.rates.sum() * profile.every)
    return [
        f"The config describes an average day, but the days had {low:.2g} to {high:.2g} times its arrivals. Waits "
        "grow faster than demand, so set demand to try a busy day, or fit busy and quiet days with --roster."
    ]


def _speed_range(rates: np.ndarray, mean_service: float, servers: int) -> tuple[float, float]:
    """Bounds on the speed: from too slow to keep up, to so fast that by Erlang C few wait even at the peak."""

    def chance_of_waiting(load: float) -> float:
        blocked = 1.0
        for count in range(1, servers + 1):
            blocked = load * blocked / (count + load * blocked)
        return blocked / (1 - load / servers * (1 - blocked)) if load < servers else 1.0

    high = 2.0
    while chance_of_waiting(rates.max() * mean_service / high) > (1 - TARGET) / 5:
        high *= 1.25
    return float(f"{min(0.5, 0.8 * rates.mean() * mean_service / servers):.2g}"), float(np.ceil(high))

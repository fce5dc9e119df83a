"""The birth-and-death queues, as chains."""

from jaxsens.arrays import Real
from jaxsens.checks import whole_number
from jaxsens.models.ctmc.chain import CTMC, Transition
from jaxsens.models.ctmc.reading import Amount


def mm1(arrival_rate: Real, service_rate: Real, initial: int = 0) -> CTMC:
    """The M/M/1 queue as a chain. For its steady-state formulas, see `exact.mm1`.

    Args:
        arrival_rate: Arrivals per unit of time.
        service_rate: One over the mean service time.
        initial: The number in the system at the start.

    Returns:
        A `CTMC` whose output `n` is the number in the system.

    Examples:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm1(p["lam"], 2.0), js.SteadyState(), {"n": js.Mean("n")})
        >>> round(js.exact.chain(study, {"lam": 1.0}, truncate={"n": 60})["n"].value.estimate, 6)
        1.0
    """
    return _birth_and_death(arrival_rate, lambda x: service_rate * (x["n"] > 0), initial)


def mm1k(arrival_rate: Real, service_rate: Real, capacity: int, initial: int = 0) -> CTMC:
    """The M/M/1/K queue as a chain. An arrival who finds it full is lost.

    Args:
        arrival_rate: Arrivals per unit of time, those lost included.
        service_rate: One over the mean service time.
        capacity: The most that it holds, the one in service included.
        initial: The number in the system at the start, at most `capacity`.

    Returns:
        A `CTMC` whose output `n` is the number in the system.

    Examples:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm1k(p["lam"], 1.0, capacity=3), js.SteadyState(), {"n": js.Mean("n")})
        >>> round(js.exact.chain(study, {"lam": 1.0})["n"].value.estimate, 6)
        1.5
    """
    capacity = whole_number("capacity", capacity, 1, 2**31)
    whole_number("initial", initial, 0, capacity)
    return _birth_and_death(
        lambda x: arrival_rate * (x["n"] < capacity), lambda x: service_rate * (x["n"] > 0), initial
    )


def mm_infinity(arrival_rate: Real, service_rate: Real, initial: int = 0) -> CTMC:
    """The M/M/∞ queue as a chain: every customer has a server.

    Args:
        arrival_rate: Arrivals per unit of time.
        service_rate: One over the mean service time.
        initial: The number in the system at the start.

    Returns:
        A `CTMC` whose output `n` is the number in the system.

    Examples:
        >>> import jaxsens as js
        >>> study = js.Study(lambda p: js.mm_infinity(p["lam"], 2.0), js.SteadyState(), {"n": js.Mean("n")})
        >>> round(js.exact.chain(study, {"lam": 6.0}, truncate={"n": 40})["n"].value.estimate, 6)
        3.0
    """
    return _birth_and_death(arrival_rate, lambda x: service_rate * x["n"], initial)


def _birth_and_death(arrive: Amount, depart: Amount, initial: int) -> CTMC:
    transitions = {"arrive": Transition(arrive, {"n": 1}), "depart": Transition(depart, {"n": -1})}
    return CTMC({"n": whole_number("initial", initial, 0, 2**31)}, transitions)

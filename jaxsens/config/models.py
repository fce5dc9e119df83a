"""The `[model]` table of the models that are made of numbers and distributions alone."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import Field, model_validator

import jaxsens
from jaxsens.arrays import Real
from jaxsens.config.formulas import Formula, check_names, naming
from jaxsens.config.laws import LawFormula
from jaxsens.config.schema import RawFormula, RawLaw, Table, Whole, validated
from jaxsens.errors import unknown_name
from jaxsens.models.contract import Model
from jaxsens.models.staff import require_roster_keys

Builder = Callable[[Mapping[str, Real]], Model]


@dataclass(frozen=True)
class Recipe:
    """A call of the public class `title`, to be made once the parameters have values."""

    title: str
    field: str
    arguments: Mapping[str, object]

    def __call__(self, params: Mapping[str, Real]) -> Any:
        arguments = _filled(self.arguments, params)
        with naming(self.field):
            return getattr(jaxsens, self.title)(**arguments)


def _filled(part: object, params: Mapping[str, Real]) -> Any:
    if isinstance(part, Mapping):
        return {key: _filled(item, params) for key, item in part.items()}
    return part(params) if callable(part) else part


class ModelTable(Table):
    def read(self, known: Collection[str]) -> Builder:
        """The function from the parameters to the model."""
        raise NotImplementedError

    def parts(
        self, field: str, known: Collection[str], laws: str, reals: str = "", counts: str = ""
    ) -> dict[str, object]:
        """The given keys among `laws`, `reals` and `counts`, read as distributions, formulas and plain values.

        Each of the three is a string of key names, separated by spaces.
        """
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return (
            {key: LawFormula(given[key], f"{field}.{key}", known) for key in laws.split() if key in given}
            | {key: Formula(given[key], f"{field}.{key}", known, scalar=True) for key in reals.split() if key in given}
            | {key: given[key] for key in counts.split() if key in given}
        )


class Arrivals(Table):
    rates: RawFormula
    every: RawFormula


class Roster(Table):
    counts: RawFormula
    every: RawFormula = None
    shifts: RawFormula = None
    repeat: RawFormula = None


def _servers(raw: object, field: str, known: Collection[str]) -> object:
    if not isinstance(raw, dict):
        return Formula(raw, field, known)
    given = validated(Roster, raw, field).given()
    with naming(field):
        require_roster_keys(given)
    return {key: Formula(x, f"{field}.{key}", known, scalar=key in ("every", "repeat")) for key, x in given.items()}


@dataclass(frozen=True)
class _Rule:
    """A formula for routing or priority, which may read the number of customers at each station.

    Called with the parameters, it returns its value, or a function of those numbers if it reads any.
    """

    formula: Formula

    def __call__(self, params: Mapping[str, Real]) -> Real | Callable[[Mapping[str, Real]], Real]:
        names = self.formula.names
        if set(names) <= set(params):
            return self.formula(params)
        return lambda numbers: self.formula({name: params[name] if name in params else numbers[name] for name in names})


class Line(ModelTable):
    """The keys that a queue and a network's station share."""

    service: RawLaw
    interarrival: RawLaw = None
    arrivals: Arrivals | None = None
    patience: RawLaw = None
    servers: RawFormula = 1
    initial: Whole = 0

    def line(self, field: str, known: Collection[str]) -> dict[str, object]:
        parts = self.parts(field, known, "interarrival patience", counts="initial")
        parts["servers"] = _servers(self.servers, f"{field}.servers", known)
        if self.arrivals is not None:
            rates = Formula(self.arrivals.rates, f"{field}.arrivals.rates", known)
            every = Formula(self.arrivals.every, f"{field}.arrivals.every", known, scalar=True)
            parts["interarrival"] = Recipe("Schedule", f"{field}.arrivals", {"rates": rates, "every": every})
        return parts


class Queue(Line):
    capacity: Whole | None = None
    busyness: RawLaw = None

    @model_validator(mode="after")
    def _has_arrivals(self) -> "Queue":
        self.one_of("interarrival", "arrivals")
        return self

    def read(self, known: Collection[str]) -> Recipe:
        return Recipe(
            "Queue",
            "model",
            self.line("model", known) | self.parts("model", known, "service busyness", counts="capacity"),
        )


class Station(Line):
    routing: dict[str, RawFormula] = Field(default_factory=dict)
    after_abandoning: dict[str, RawFormula] = Field(default_factory=dict)
    capacity: RawFormula = None
    batch: RawLaw = None
    pool: str | list[str] | None = None
    priority: RawFormula = None

    @model_validator(mode="after")
    def _one_source(self) -> "Station":
        if self.arrivals is not None:
            self.one_of("interarrival", "arrivals")
        return self


class Pool(Table):
    servers: RawFormula = 1
    preempt: bool = False
    random: bool = False
    discipline: str = "fifo"


class Network(ModelTable):
    stations: dict[str, Station]
    pools: dict[str, Pool] = Field(default_factory=dict)

    def read(self, known: Collection[str]) -> Recipe:
        check_names(self.stations, "model.stations", {})
        pools = {
            name: pool.given() | {"servers": _servers(pool.servers, f"model.pools.{name}.servers", known)}
            for name, pool in self.pools.items()
        }
        stations = {name: self._station(name, known) for name in self.stations}
        return Recipe("Network", "model", {"stations": stations, "pools": pools})

    def _station(self, name: str, known: Collection[str]) -> Recipe:
        station, field = self.stations[name], f"model.stations.{name}"
        visible = [*known, *(f"{other}.number" for other in self.stations)]
        parts = station.line(field, known) | station.parts(field, known, "batch", "capacity", "pool")
        parts["service"] = _service(station.service, station.pool, f"{field}.service", known)
        for key in ("routing", "after_abandoning"):
            parts[key] = self._routing(getattr(station, key), f"{field}.{key}", visible)
        if station.priority is not None:
            parts["priority"] = _Rule(Formula(station.priority, f"{field}.priority", visible, scalar=True))
        return Recipe("Station", field, parts)

    def _routing(self, chances: Mapping[str, object], field: str, visible: Collection[str]) -> dict[str, _Rule]:
        for target in (target for target in chances if target not in self.stations):
            with naming(field):
                raise unknown_name("station", target, self.stations)
        return {to: _Rule(Formula(chance, f"{field}.{to}", visible, scalar=True)) for to, chance in chances.items()}


def _service(raw: object, pool: object, field: str, known: Collection[str]) -> object:
    """A distribution, or a table that has one for each pool."""
    if pool is not None and isinstance(raw, dict) and raw and all(isinstance(law, dict) for law in raw.values()):
        return {name: LawFormula(law, f"{field}.{name}", known) for name, law in raw.items()}
    return LawFormula(raw, field, known)


class Inventory(ModelTable):
    reorder_point: RawFormula
    order_up_to: RawFormula
    demand: RawLaw
    holding_cost: RawFormula = 0
    backlog_cost: RawFormula = 0
    order_cost: RawFormula = 0

    def read(self, known: Collection[str]) -> Recipe:
        reals = "reorder_point order_up_to holding_cost backlog_cost order_cost"
        return Recipe("Inventory", "model", self.parts("model", known, "demand", reals))


class Ruin(ModelTable):
    claim_rate: RawFormula
    claim: RawLaw
    premium: RawFormula
    interest: RawFormula = 0
    reserve: RawFormula = 0

    def read(self, known: Collection[str]) -> Recipe:
        return Recipe("Ruin", "model", self.parts("model", known, "claim", "claim_rate premium interest reserve"))


class Platform(ModelTable):
    headway: RawLaw
    group_interarrival: RawLaw
    group_size: RawLaw

    def read(self, known: Collection[str]) -> Recipe:
        return Recipe("Platform", "model", self.parts("model", known, "headway group_interarrival group_size"))

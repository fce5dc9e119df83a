"""The argument `method` of an analysis: one method for all the parameters, or one for each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxsens.engine.bound_study import BoundStudy
from jaxsens.errors import InputError
from jaxsens.estimators.catalogue import as_method
from jaxsens.estimators.contract import Method
from jaxsens.estimators.method import EngineMethod
from jaxsens.parameters import Layout

if TYPE_CHECKING:
    from jaxsens.planning.plan import Plan

Methods = str | Method | Mapping[str, str | Method]


@dataclass(frozen=True, repr=False)
class Request:
    """The methods that were asked for. None stands for `auto`, and a request is false where it names no method."""

    for_all: EngineMethod | None = None
    by_parameter: tuple[tuple[str, EngineMethod | None], ...] = ()

    @classmethod
    def of(cls, method: Methods) -> "Request":
        if not isinstance(method, Mapping):
            return cls(as_method(method))
        if not all(isinstance(name, str) for name in method):
            raise InputError("a dict of methods has the names of parameters as its keys.")
        return cls(by_parameter=tuple((name, as_method(method[name])) for name in sorted(method)))

    def __bool__(self) -> bool:
        return self.for_all is not None or bool(self.by_parameter)

    def __repr__(self) -> str:
        """Checkpoints store this."""
        return repr(dict(self.by_parameter) or self.for_all)

    def changed(self, change: Callable[[EngineMethod | None], EngineMethod | None]) -> "Request":
        return Request(change(self.for_all), tuple((name, change(method)) for name, method in self.by_parameter))

    def or_planned(self, plan: "Plan | None") -> "Request":
        """The request, or the plan's where it names no method."""
        return self or (plan.asked if plan else self)

    def bound_to(self, bound_study: BoundStudy) -> "Request":
        return self.changed(lambda method: method and method.bound_to(bound_study))

    def digest(self, bound_study: BoundStudy) -> str:
        """A fingerprint of the user's own methods, or "" if there is none."""
        methods = self.bound_to(bound_study).by_leaf(bound_study.layout)
        return "".join(getattr(method, "digest", "") for method in methods)

    def by_leaf(self, layout: Layout) -> list[EngineMethod | None]:
        """Names are in order, so a part of a subtree overrules the whole."""
        methods = [self.for_all] * len(layout.names)
        for name, method in self.by_parameter:
            elements = layout.select(name)
            for leaf in {layout.owners[i] for i in elements}:
                if layout.starts[leaf + 1] - layout.starts[leaf] > len(elements):
                    raise InputError(f"a method serves a whole array: name {layout.names[leaf]!r}, and not {name!r}.")
                methods[leaf] = method
        return methods

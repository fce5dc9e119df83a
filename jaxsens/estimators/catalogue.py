"""The methods that can be asked for by name."""

from typing import NamedTuple

from jaxsens.errors import InputError, unknown_name
from jaxsens.estimators.contract import Method
from jaxsens.estimators.fd import FD
from jaxsens.estimators.hybrid import Hybrid
from jaxsens.estimators.ipa import IPA
from jaxsens.estimators.kernel import Kernel
from jaxsens.estimators.lr import LR
from jaxsens.estimators.martingale_controls import ControlledLR
from jaxsens.estimators.method import EngineMethod, MethodRejected, Plain
from jaxsens.estimators.spa import SPA
from jaxsens.estimators.users import UsersMethod
from jaxsens.estimators.wd import WD

# In the order of their runs, which checkpoints rely on.
METHODS: dict[str, type[EngineMethod]] = {cls.name: cls for cls in (IPA, Kernel, SPA, LR, WD, FD)}
# In the order of preference where no pilot decides.
AUTO: tuple[EngineMethod, ...] = (IPA(), Kernel(), Hybrid(), LR(), SPA(), WD(), ControlledLR())


def as_method(method: str | Method) -> EngineMethod | None:
    """What the engine runs for a name or an object, or None for "auto"."""
    if isinstance(method, Method):
        return _for_the_engine(method)
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"give an object as the method, and not its class: {method.__name__}().")
    if method == "auto":
        return None
    by_name = METHODS | {Hybrid.name: Hybrid}
    if not isinstance(method, str) or method not in by_name:
        raise unknown_name("method", method, ["auto", *by_name])
    return by_name[method]()


def _for_the_engine(method: Method) -> EngineMethod:
    functions = type(method).draw, type(method).surrogate
    if isinstance(method, EngineMethod) and all(one.__module__.startswith("jaxsens.") for one in functions):
        is_hybrid = isinstance(method, LR) and method.draws
        return Hybrid(tuple(method.draws), assume_valid=method.assume_valid) if is_hybrid else method  # type: ignore[attr-defined]
    if isinstance(method, EngineMethod) and not isinstance(method, IPA | LR):
        raise InputError(f"{method.name} does more than its draw and surrogate; subclass Method, IPA or LR instead.")
    if isinstance(method, LR) and method.draws:
        raise InputError(f"{type(method).__name__} has functions of its own, so its `draw` must pick out the draws.")
    wrapped = UsersMethod.of(method)
    if wrapped.name in ("auto", *(one.name for one in (*AUTO, FD(), Plain()))):
        raise InputError(f"{type(method).__name__} needs a name of its own, and {wrapped.name!r} is taken.")
    return wrapped


class Rejection(NamedTuple):
    """A record, kept in checkpoints, that a run showed some methods to be invalid for these measures and leaves."""

    methods: tuple[str, ...]
    measures: tuple[str, ...]
    leaves: tuple[int, ...]
    reason: str

    @classmethod
    def of(cls, raised: MethodRejected) -> "Rejection":
        _, reason, shared_by, measures = raised.fault
        names = [method.name for method in AUTO if shared_by and shared_by(method)]
        return cls(tuple(dict.fromkeys([raised.method.name, *names])), measures, raised.leaves, reason)

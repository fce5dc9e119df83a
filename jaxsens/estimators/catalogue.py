"""The methods that can be asked for by name."""

from typing import NamedTuple

from jaxsens.errors import unknown_name
from jaxsens.estimators.fd import FD
from jaxsens.estimators.ipa import IPA
from jaxsens.estimators.kernel import Kernel
from jaxsens.estimators.lr import LR
from jaxsens.estimators.martingale_controls import ControlledLR
from jaxsens.estimators.method import Method, MethodRejected
from jaxsens.estimators.spa import SPA
from jaxsens.estimators.wd import WD

# In the order of their runs, which checkpoints rely on.
METHODS: dict[str, type[Method]] = {cls.name: cls for cls in (IPA, Kernel, SPA, LR, WD, FD)}
# In the order of preference where no pilot decides.
AUTO: tuple[Method, ...] = (IPA(), Kernel(), LR(), SPA(), WD(), ControlledLR())


def as_method(method: str | Method) -> Method | None:
    """The method object for a name, or None for "auto"."""
    if isinstance(method, Method):
        return method
    if method == "auto":
        return None
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, ["auto", *METHODS])
    return METHODS[method]()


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

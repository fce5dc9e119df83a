"""The methods that can be asked for by name."""

from jaxsens.errors import unknown_name
from jaxsens.estimators.fd import FD
from jaxsens.estimators.ipa import IPA
from jaxsens.estimators.kernel import Kernel
from jaxsens.estimators.lr import LR
from jaxsens.estimators.martingale_controls import ControlledLR
from jaxsens.estimators.method import Method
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

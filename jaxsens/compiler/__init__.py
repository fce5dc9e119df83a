"""A jaxpr in, a callable out: `Executable(translate(jaxpr))` is one function of machine code, made with LLVM.

The jaxpr is the program of one lane. It may have one named axis, of `lanes()` elements: `axis_index` tells the lanes
apart, and `psum`, `pmax`, `pmin` and `all_gather` join them. The results are those of `jax.vmap` over that axis, but
each value of the program is one vector register for as long as it lives.
"""

from jaxsens.compiler.executable import Executable
from jaxsens.compiler.limits import Unsupported
from jaxsens.compiler.machine import lanes
from jaxsens.compiler.translation import translate

__all__ = ["Executable", "Unsupported", "lanes", "translate"]

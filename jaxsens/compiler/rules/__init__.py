"""How each of JAX's primitives is translated. Importing a module enters its rules in `site.RULES`."""

from jaxsens.compiler.rules import control, elementwise, expansions, indexing, lanes, reductions, shapes

__all__ = ["control", "elementwise", "expansions", "indexing", "lanes", "reductions", "shapes"]

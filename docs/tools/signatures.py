"""A Griffe extension that gives each public name its real signature.

Reading the source cannot tell that of an Equinox module or a named tuple. Annotations are left out, because many name
internal types; the docstrings say what each argument takes.
"""

import inspect

import griffe

import jaxsens

_KINDS = {"KEYWORD_ONLY": "keyword-only", "VAR_KEYWORD": "variadic keyword", "VAR_POSITIONAL": "variadic positional"}


def _parameters(function: object) -> griffe.Parameters:
    def parameter(given: inspect.Parameter) -> griffe.Parameter:
        default = None if given.default is given.empty else repr(given.default).replace("<factory>", "{}")
        kind = griffe.ParameterKind(_KINDS.get(given.kind.name, "positional or keyword"))
        return griffe.Parameter(given.name, kind=kind, default=default)

    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with no constructor of its own
        listed = ()
    return griffe.Parameters(*(parameter(given) for given in listed if not given.name.startswith("_")))


class RealSignatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        public = {name: getattr(jaxsens, name) for name in jaxsens.__all__ if name != "exact"}
        public |= {f"exact.{name}": getattr(jaxsens.exact, name) for name in jaxsens.exact.__all__}
        for real in public.values():
            described = pkg[f"{real.__module__.removeprefix('jaxsens.')}.{real.__name__}"]
            if described.is_function:
                described.parameters, described.returns = _parameters(real), None
                continue
            for method in described.functions.values():
                method.returns = None
                for parameter in method.parameters:
                    parameter.annotation = None
            parameters = griffe.Parameters(griffe.Parameter("self"), *_parameters(real))
            described.set_member("__init__", griffe.Function("__init__", parameters=parameters))

"""How a subject's measures, laws and state depend on each parameter, read from the trace of one step."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxsens.distributions.base import Distribution, Unit
from jaxsens.engine.blueprint import Subject
from jaxsens.engine.path import Drawing, Process
from jaxsens.horizons import Until
from jaxsens.jaxprs.comparisons import crossings
from jaxsens.jaxprs.dependence import Dependence, propagate, union
from jaxsens.jaxprs.marks import continuous
from jaxsens.jaxprs.program import Program

RANDOM = 1  # the bit of the uniforms; leaf i of the parameters has bit i + 1

# Draws move with the parameters; the same, with critical events answered for; or draws are held fixed.
View = Literal["pathwise", "critical", "fixed"]


class Findings(NamedTuple):
    plain: Mapping[str, Dependence]  # by measure
    smoothed: Mapping[str, Dependence]  # the same, with the measure's own comparisons answered for
    gaps: Mapping[str, Sequence[Dependence]]  # of each of those comparisons
    random: frozenset[str]  # the measures whose quantity depends on the draws
    laws: Dependence
    bounds: Dependence
    atoms: Dependence
    masses: Dependence
    kinks: Dependence  # of the log-densities
    state: Dependence
    remembered: Dependence  # outputs kept for a final measure
    stop: Dependence  # the moment at which a path ends, and which steps are measured
    splits: Mapping[str, Sequence[Dependence]]  # by draw, the coefficient of each term
    checks: Mapping[str, Dependence]  # "pathwise" checks, by message


def bit(leaf: int) -> int:
    return 2 << leaf


def findings(subject: Subject, view: View) -> Findings:
    return _findings(replace(subject, pathwise=view != "fixed", room=1), view)


class _OneUniform(NamedTuple):
    streams: Mapping[str, Any]

    def units(self, noise: Any, uses: Any) -> dict[str, Unit]:
        return {name: _unit(noise, stream.shape) for name, stream in self.streams.items()}


def _unit(u: Any, shape: tuple[int, ...] = ()) -> Unit:
    return Unit(jnp.full(shape, u), jnp.full(shape, 1 - u))


@functools.lru_cache(maxsize=256)
def _findings(subject: Subject, view: View) -> Findings:
    with jax.enable_x64():
        source, leaves = _OneUniform(subject.blueprint.streams), subject.abstract_leaves()
        u, index = jax.ShapeDtypeStruct((), jnp.float32), jax.ShapeDtypeStruct((), jnp.int32)
        starting = Program.trace(lambda leaves: Process(subject, leaves, source).start(), leaves)
        path, held = starting.output_shapes(), {}
        if view == "fixed":
            held = jax.eval_shape(
                lambda leaves, *at: Process(subject, leaves, source).draw(*at).values, leaves, path, u
            )
        stepping = Program.trace(functools.partial(_step, subject, view, source), leaves, path, index, u, held)
        live = subject.blueprint.live
    by_parameter = [Dependence(moves=bit(leaf)) for leaf in range(len(leaves))]
    noise = [Dependence(), *[Dependence(jumps=RANDOM)] * (1 + len(jax.tree.leaves(held)))]
    carried = propagate(starting, by_parameter)
    while True:
        results = propagate(stepping, [*by_parameter, *carried, *noise])
        following = [union(pair) for pair in zip(carried, results, strict=False)]
        if following == carried:
            break
        carried = following
    report = stepping.out_tree.unflatten(results)[1]
    # An earlier or later stop adds or removes whole steps, whatever order they come in.
    stop = Dependence(jumps=report["stop"].any) if isinstance(subject.study.horizon, Until) else Dependence()

    def whole(tree: Any) -> Dependence:
        return union(jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Dependence)))

    seen = dict(zip(subject.measures, report["observations"], strict=True))
    return Findings(
        plain={name: union([own.amounts[0], own.norm, stop]) for name, own in seen.items()},
        smoothed={name: union([own.amounts[-1], own.norm, stop]) for name, own in seen.items()},
        gaps={name: own.gaps for name, own in seen.items()},
        random=frozenset(name for name in seen if report["quantities"][name].any & RANDOM),
        state=union(own for own, matters in zip(carried, live, strict=False) if matters),
        stop=union([report["stop"], *(own.weight for own in seen.values())]),
        remembered=whole(report["last"]),
        splits=report["splits"],
        checks={message: whole(holds) for message, holds in report["checks"].items()},
        **{part: whole(report[part]) for part in ("laws", "bounds", "atoms", "masses", "kinks")},
    )


def _step(subject: Subject, view: View, source: Any, leaves: Any, path: Any, index: Any, u: Any, held: Any) -> Any:
    quantities: dict[str, Any] = dict.fromkeys(subject.measures, u)

    def both_ways(name: str, quantity: Callable[[Any], jax.Array], read: Any) -> Any:
        quantities[name], (smoothed, found) = quantity(read), crossings(quantity, read)
        return (quantities[name], smoothed), tuple(crossing.gap for crossing in found)

    process = Process(subject, leaves, source, both_ways)
    drawing, units = Drawing(process, path), process.units(u, path)
    splits: dict[str, list[Any]] = {}
    for name in subject.blueprint.streams:
        law, unit = drawing.law(name), units[name]
        value = held[name] if view == "fixed" else law.draw(unit)
        terms = _terms(law, view, value, _unit(u))
        with continuous() if view == "critical" and terms else contextlib.nullcontext():
            drawing.values[name] = law.draw(unit) if view == "critical" else value
        splits[name] = [term.coefficient for term in terms]
    move, laws = process.move(drawing, index), drawing.laws.values()
    checks: dict[str, list[Any]] = {}
    for check in move.checks:
        if check.kind == "pathwise":
            checks.setdefault(check.message, []).append(check.holds)
    report = {
        "observations": move.observations,
        "quantities": quantities,
        "laws": (list(drawing.needed.values()), [x for x in jax.tree.leaves(list(laws)) if isinstance(x, jax.Array)]),
        "bounds": [law.bounds() for law in laws],
        "atoms": [list(law.atoms()) for law in laws],
        "masses": [list(law.masses()) for law in laws],
        "kinks": [law.kinks(drawing.values[name]) for name, law in drawing.laws.items() if view == "fixed"],
        "last": move.path.last,
        "stop": move.frame.ends,
        "splits": splits,
        "checks": checks,
    }
    # Whether a path is still going only masks it; the horizon's own comparisons show in the observations.
    return jax.tree.map(jnp.asarray, (move.path._replace(going=path.going), report))


def _terms(law: Distribution, view: View, value: Any, spare: Unit) -> Sequence[Any]:
    if view == "pathwise":
        return ()
    try:
        return law.critical_splits(value, spare) if view == "critical" else law.splits(value, spare)
    except NotImplementedError:  # a law without a log-density; `validity` refuses what would need it
        return ()

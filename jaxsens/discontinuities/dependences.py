"""How a bound study's measures, laws and state depend on each parameter, read from the trace of one step."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsens.arrays import Flag
from jaxsens.distributions.base import Choices, Distribution, Unit
from jaxsens.engine.bound_study import BoundStudy
from jaxsens.engine.observer import Amounts, Observer, Quantity, Read
from jaxsens.engine.path import Drawing, Path, Process
from jaxsens.engine.uniforms import Noise, Stream
from jaxsens.horizons import Until
from jaxsens.jaxprs.comparisons import crossings
from jaxsens.jaxprs.dependence import NONE, RANDOM, Blame, Dependence, Sources, propagate, settled, union
from jaxsens.jaxprs.marks import continuous, place_of
from jaxsens.jaxprs.operations import steep_operands
from jaxsens.jaxprs.program import Op, Program
from jaxsens.mistakes import naming_mistakes
from jaxsens.stats.windows import Window


class Mixed(NamedTuple):
    """The mode in which some draws are held fixed, and the others move with the parameters."""

    held: frozenset[str]
    pathwise: bool  # whether the model takes the form that it has for a pathwise method


# Draws move with the parameters; the same, with critical events answered for; or draws are held fixed.
DrawMode = Literal["pathwise", "critical", "fixed"] | Mixed


_ALL_MOVE = ("pathwise", "critical")


def holds(draw_mode: DrawMode, name: str) -> bool:
    return name in draw_mode.held if isinstance(draw_mode, Mixed) else draw_mode == "fixed"


def in_form_for(draw_mode: DrawMode, bound_study: BoundStudy, room: int | None = None) -> BoundStudy:
    return bound_study.in_form(draw_mode.pathwise if isinstance(draw_mode, Mixed) else draw_mode != "fixed", room)


class DrawDependence(NamedTuple):
    """The dependences of one draw."""

    law: Dependence
    outcomes: Dependence  # the ends of its support, and its atoms
    has_density: bool


class Dependences(NamedTuple):
    """How each part of a step depends on the parameters and the draws: continuously, with jumps, or not at all.

    It decides which derivative estimators are unbiased for a study.
    """

    plain: Mapping[str, Dependence]  # by measure
    smoothed: Mapping[str, Dependence]  # the same, with the measure's own comparisons answered for
    gaps: Mapping[str, Sequence[Dependence]]  # of each of those comparisons
    quantities: Mapping[str, Dependence]  # by measure, apart from when it is observed
    draws: Mapping[str, DrawDependence]
    lacks_likelihood: bool  # whether a held draw has no log_prob
    laws: Dependence  # in a mixed mode, this and the next two are of the held draws alone
    bounds: Dependence
    atoms: Dependence
    masses: Dependence
    kinks: Dependence  # of the log-densities
    state: Dependence
    remembered: Dependence  # outputs kept for a final measure
    stop: Dependence  # the moment at which a path ends, and which steps are measured
    splits: Mapping[str, Dependence]  # of their coefficients, by each draw that has any
    checks: Mapping[str, Dependence]  # "pathwise" checks, by message
    kinked: Sources  # the leaves that pass through a kink anywhere, even if only on the way to a comparison
    in_users_code: Sources  # the leaves for which all this rests on a reading of the user's own operations
    steep: Sources  # those that move a random number through one of the user's that could hide a jump

    @property
    def random(self) -> frozenset[str]:
        """The measures whose quantity depends on the draws."""
        return frozenset(name for name, dependence in self.quantities.items() if RANDOM in dependence.any)


def dependences(bound_study: BoundStudy, draw_mode: DrawMode) -> Dependences:
    return _dependences(in_form_for(draw_mode, bound_study, room=1), draw_mode)


def culprits(bound_study: BoundStudy, draw_mode: DrawMode, measure: str, leaf: int) -> list[Op]:
    """The operations at which the measure, or a law, comes to jump with this leaf."""
    ops: dict[int, Op] = {}

    def blame(op: Op, moving: Sources) -> Sources:
        if leaf not in moving:
            return frozenset()
        ops.setdefault(source := RANDOM - id(op.site), op)
        return frozenset([source])

    analysis = _analyse(in_form_for(draw_mode, bound_study, room=1), draw_mode, blame)
    jumps = analysis.plain[measure].jumps | (NONE if draw_mode in _ALL_MOVE else analysis.laws.jumps)
    return [op for source, op in ops.items() if source in jumps]


class _OneUniform(NamedTuple):
    """A stand-in source of randomness for tracing.

    It gives every stream the same uniform, so that one input of the trace stands for all the noise.
    """

    streams: Mapping[str, Stream]

    def units(self, noise: Noise, uses: Mapping[str, jax.Array]) -> dict[str, Unit]:
        return {name: _unit(noise.presampled, stream.shape) for name, stream in self.streams.items()}


def _unit(u: jax.Array, shape: tuple[int, ...] = ()) -> Unit:
    return Unit(jnp.full(shape, u), jnp.full(shape, 1 - u))


@functools.lru_cache(maxsize=256)
def _dependences(bound_study: BoundStudy, draw_mode: DrawMode) -> Dependences:
    return _analyse(bound_study, draw_mode, None)


def _analyse(bound_study: BoundStudy, draw_mode: DrawMode, blame: Blame | None) -> Dependences:
    with jax.enable_x64(), naming_mistakes():
        source, leaves = _OneUniform(bound_study.model_spec.streams), bound_study.abstract_leaves()
        u, index = jax.ShapeDtypeStruct((), jnp.float32), jax.ShapeDtypeStruct((), jnp.int32)
        starting = Program.trace(lambda leaves: Process(bound_study, leaves, source).start(), leaves)
        path, held = starting.output_shapes(), {}
        if draw_mode not in _ALL_MOVE:
            held = jax.eval_shape(
                lambda leaves, *at: Process(bound_study, leaves, source).draw(*at).values,
                leaves,
                path,
                Noise._make([u, index, None, None]),
            )
        kinds = dict[str, type[Distribution]]()
        step = functools.partial(_step, bound_study, draw_mode, source, kinds)
        stepping = Program.trace(step, leaves, path, index, u, held)
        live = bound_study.model_spec.live
    by_parameter = [Dependence(moves=frozenset([leaf])) for leaf in range(len(leaves))]
    noise = [Dependence(), *[Dependence(jumps=frozenset([RANDOM]))] * (1 + len(jax.tree.leaves(held)))]
    known = settled(stepping, by_parameter, propagate(starting, by_parameter, blame), noise, blame)
    carried, results = (
        [known.get(i, Dependence()) for i in variables]
        for variables in (stepping.inputs[len(leaves) :], stepping.outputs)
    )
    report = stepping.out_tree.unflatten(results)[1]
    # An earlier or later stop adds or removes whole steps, whatever order they come in.
    stop = Dependence(jumps=report["stop"].any) if isinstance(bound_study.study.horizon, Until) else Dependence()

    def whole(tree: PyTree) -> Dependence:
        return union(jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Dependence)))

    seen = dict(zip(bound_study.measures, report["observations"], strict=True))
    widths = {name: max(len(observed.amounts) // 2, 1) for name, observed in seen.items()}
    return Dependences(
        plain={
            name: union([*observed.amounts[: widths[name]], observed.norm, stop]) for name, observed in seen.items()
        },
        smoothed={
            name: union([*observed.amounts[-widths[name] :], observed.norm, stop]) for name, observed in seen.items()
        },
        gaps={name: observed.gaps for name, observed in seen.items()},
        quantities=report["quantities"],
        draws={
            name: DrawDependence(whole(law), whole(outcomes), kinds[name].has_density)
            for name, (law, outcomes) in report["draws"].items()
        },
        lacks_likelihood=any(
            kind.log_prob is Distribution.log_prob for name, kind in kinds.items() if holds(draw_mode, name)
        ),
        state=union(dependence for dependence, matters in zip(carried, live, strict=False) if matters),
        stop=union([report["stop"], *(observed.weight for observed in seen.values())]),
        remembered=whole(report["last"]),
        splits=report["splits"],
        checks={message: whole(holds) for message, holds in report["checks"].items()},
        kinked=union([Dependence(), *known.values()]).kinks,
        in_users_code=_in_users_code(stepping, known),
        steep=_through_steep_operations(stepping, known),
        **{part: whole(report[part]) for part in ("laws", "bounds", "atoms", "masses", "kinks")},
    )


def _in_users_code(step: Program, known: Mapping[int, Dependence]) -> Sources:
    """The leaves that meet the noise, or a custom derivative, in an operation that the user wrote."""
    leaves = set[int]()
    for op in step.ops:
        sources = NONE.union(*(known[i].any for i in op.inputs if i in known))
        if (RANDOM in sources or op.name.startswith("custom")) and sources - leaves - {RANDOM} and place_of(op):
            leaves |= sources - {RANDOM}
    return frozenset(leaves)


def _through_steep_operations(step: Program, known: Mapping[int, Dependence]) -> Sources:
    operands = [(op, known.get(i, Dependence())) for op in step.ops for i in steep_operands(op, step)]
    return NONE.union(*(one.moves for op, one in operands if one.moves and RANDOM in one.any and place_of(op)))


@dataclass(frozen=True)
class _BothWays(Observer):
    """An observer that reports a measure's amounts twice: as they are, and with the measure's own comparisons treated
    as smoothed. It also records each measure's quantity.
    """

    quantities: dict[str, jax.Array]

    def observe(
        self, bound_study: BoundStudy, name: str, quantity: Quantity, read: Read, windows: Sequence[Window]
    ) -> Amounts:
        measure, self.quantities[name] = bound_study.measures[name], quantity(read)

        def amounts(read: Read) -> Sequence[jax.Array]:  # a measure answers for what it does in its own window
            return measure.observe(quantity(read), None) if measure.quantile is None else [quantity(read)]

        smoothed, comparisons = crossings(amounts, read)
        return Amounts([*amounts(read), *smoothed], [crossing.gap for crossing in comparisons])


def _step(
    bound_study: BoundStudy,
    draw_mode: DrawMode,
    source: _OneUniform,
    kinds: dict[str, type[Distribution]],  # it gains the class of each law
    leaves: list[jax.Array],
    path: Path,
    index: jax.Array,
    u: jax.Array,
    held: Mapping[str, PyTree],
) -> tuple[Path, dict[str, PyTree]]:
    quantities = dict.fromkeys(bound_study.measures, u)
    process = Process(bound_study, leaves, source, _BothWays(quantities))
    drawing, units = Drawing(process, path), process.units(Noise(u, index), path)
    splits: dict[str, jax.Array] = {}
    for name in bound_study.model_spec.streams:
        law, unit = drawing.law(name), units[name]
        value = held[name] if holds(draw_mode, name) else law.draw(unit)
        choices = choices_in(law, draw_mode, value, _unit(u))
        with continuous() if draw_mode == "critical" and choices else contextlib.nullcontext():
            drawing.values[name] = law.draw(unit) if draw_mode == "critical" else value
        splits |= {name: choices.coefficients} if choices else {}
    move, laws = process.move(drawing, index), drawing.laws
    kinds |= {name: type(law) for name, law in laws.items()}
    fields = {name: [x for x in jax.tree.leaves(law) if isinstance(x, jax.Array)] for name, law in laws.items()}
    bounds, atoms = {name: law.bounds() for name, law in laws.items()}, {n: list(x.atoms()) for n, x in laws.items()}
    judged = [name for name in laws if holds(draw_mode, name) or draw_mode in _ALL_MOVE]
    checks: dict[str, list[Flag]] = {}
    for check in move.checks:
        if check.kind == "pathwise":
            checks.setdefault(check.message, []).append(check.holds)
    report = {
        "observations": move.observations,
        "quantities": quantities,
        "draws": {name: (fields[name], (bounds[name], atoms[name])) for name in laws},
        "laws": [(drawing.needed[name], fields[name]) for name in judged],
        "bounds": [bounds[name] for name in judged],
        "atoms": [atoms[name] for name in judged],
        "masses": [list(law.masses()) for law in laws.values()],
        "kinks": [law.kinks(drawing.values[name]) for name, law in laws.items() if holds(draw_mode, name)],
        "last": move.path.last,
        "stop": move.frame.ends,
        "splits": splits,
        "checks": checks,
    }
    # Whether a path is still going only masks it; the horizon's own comparisons show in the observations.
    return jax.tree.map(jnp.asarray, (move.path._replace(going=path.going), report))


def choices_in(law: Distribution, draw_mode: DrawMode, value: PyTree, spare: Unit) -> Choices | None:
    if draw_mode not in ("critical", "fixed"):
        return None
    try:
        return law.choices(value, spare, draw_mode == "critical")
    except NotImplementedError:  # a law without a log-density; its methods refuse what would need it
        return None

"""Thousands of reactions, beside rebop.

`python -m benchmarks.large_chains FILE.xml TIME` also compares the two on an SBML file of mass-action reactions.
"""

import functools
import sys
import time
from collections.abc import Iterator
from typing import Any

import jaxsens as js
from benchmarks.chains import race_unchecked, reaction_study
from benchmarks.common import ours, table
from benchmarks.footprint import compiling_over_import
from benchmarks.peers import reactions, with_rebop
from benchmarks.peers.outcome import Outcome
from benchmarks.ratios import Ratio


def _by_cpu_time(study: js.Study, params: Any, paths: int) -> Any:
    """The whole call counts, though each one traces the model again."""

    def run(seed: int) -> Outcome:
        started = time.process_time()
        outcome = ours(study, params, "samples", samples=paths, order=0)(seed)
        return outcome._replace(seconds=time.process_time() - started)

    return run


def many_reactions() -> Iterator[Ratio]:
    rows = []
    for count, paths, theirs in ((500, 20_000, 200), (2500, 1600, 40), (10_000, 128, 8)):
        peer = functools.partial(with_rebop.generated(count).final, "x0", reactions.HORIZON, theirs)
        own, rebop = race_unchecked(_by_cpu_time(*reaction_study(count), paths), peer)
        options = 'method="lr"' if count < 10_000 else "order=0"  # 16 paths of that gradient take minutes
        compiling = compiling_over_import("benchmarks.chains", f"reaction_study({count})", options)
        rows.append((f"{count:,}", 1e3 / own.rate, 1e3 / rebop.rate, compiling))
        if count < 10_000:
            yield Ratio(f"{count:,} reactions against rebop, by CPU time", own.rate / rebop.rate, 1, 3)
            yield Ratio(f"Compiling {count:,} reactions, over `import jax`", compiling, 8, 3, False)
    header = "Reactions | jaxsens | rebop, sparse | Compiling, over `import jax`"
    table("Large reaction networks: CPU milliseconds a path", header, rows)


def compare_on_file(path: str, horizon: float) -> None:
    model, params = js.read_sbml(path)
    chain, first = model(params), model.species[0]
    many = 1e6  # of each species, so that a rate is its constant times a power of this
    peer = with_rebop.from_sbml(path, dict.fromkeys(chain.transitions, 1.0), {})
    orders = {name: len(reactants) for name, (_, reactants, _) in zip(chain.transitions, peer.reactions, strict=True)}
    state = dict.fromkeys(chain.initial, many)
    rates = {name: float(chain.rate(name, state, 0.0)) / many**order for name, order in orders.items()}
    peer = with_rebop.from_sbml(path, rates, {name: int(count) for name, count in chain.initial.items()})
    study = js.Study(model, js.Time(horizon), {"first": js.Final(first)})
    own, rebop = race_unchecked(_by_cpu_time(study, params, 1024), functools.partial(peer.final, first, horizon, 32))
    rows = [(len(rates), 1e3 / own.rate, 1e3 / rebop.rate, own.rate / rebop.rate)]
    table("CPU milliseconds a path", "Reactions | jaxsens | rebop, sparse | Ratio", rows)


if __name__ == "__main__":
    compare_on_file(sys.argv[1], float(sys.argv[2]))

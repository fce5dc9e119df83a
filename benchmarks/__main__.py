"""Measure on the device that JAX finds, and print Markdown tables. A wrong answer from any contestant stops it."""

import argparse
import platform
from importlib.metadata import version

from benchmarks import (
    avx2,
    chains,
    choice,
    cluster,
    decisions,
    footprint,
    functions,
    large_chains,
    methods,
    networks,
    ratios,
    training,
)
from benchmarks.common import table
from jaxsens.runs.session import Options, Session

SECTIONS = {
    section.__name__: section
    for section in (
        ratios.queue,
        ratios.chain,
        ratios.network,
        networks.stations,
        ratios.call_centre,
        ratios.one_percent,
        ratios.many_parameters,
        training.training,
        choice.choice,
        functions.plain_function,
        chains.reaction_networks,
        large_chains.many_reactions,
        avx2.only_avx2,
        chains.gene_efficiency,
        chains.course,
        chains.policy_gradient,
        chains.policy_training,
        chains.compile_times,
        decisions.roster,
        decisions.reentrant_policy,
        cluster.cluster,
        footprint.memory,
        footprint.start_up,
        footprint.repeated_study,
        footprint.rare_event,
        methods.phantoms,
        methods.boundaries,
        methods.variance_reduction,
        methods.optimisers,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)!r}")
    device = Session(Options()).workers.describe()
    print(f"{device}, {platform.machine()}, Python {platform.python_version()}, JAX {version('jax')}")
    found = [ratio for name in chosen for ratio in SECTIONS[name]() or ()]
    if found:
        table("Ratios", "Ratio | Measured | Floor | Aim | Reached", [ratio.row() for ratio in found])


if __name__ == "__main__":
    main()

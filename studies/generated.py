"""What `auto` answers on random models whose exact derivatives are known. Prints Markdown tables.

An answer is right if every row is within four standard errors of the exact value. It is silently wrong if it is not,
or if no derivative exists, and neither a warning nor a refusal says so. The exit status is 1 if a model crashes, if
more are silently wrong than chance explains, or if the audit raises a false alarm on over one model in 1,000.
"""

import argparse
import multiprocessing
import sys
import time
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import NamedTuple

from scipy import stats

import jaxsens as js
from jaxsens.results import Row
from studies.generated_models import HORIZONS, generate

VERDICTS = RIGHT, WARNED, REFUSED, SILENTLY_WRONG, CRASHED = "right", "warned", "refused", "silently wrong", "crashed"
SIGMAS = 4
MAX_SECONDS = 4
MODELS_A_PROCESS = 50  # JAX keeps what it has compiled


class Answer(NamedTuple):
    """One row of a result, beside its exact value."""

    row: Row
    exact: float

    @property
    def slack(self) -> float:
        return 1e-5 * abs(self.exact) + 1e-9  # the second is for rounding, where the exact value is zero

    @property
    def is_right(self) -> bool:
        return bool(abs(self.row.estimate - self.exact) <= SIGMAS * self.row.stderr + self.slack)

    @property
    def is_noisy(self) -> bool:
        """Whether chance has any say in it."""
        return bool(SIGMAS * self.row.stderr > self.slack)

    def describe(self) -> str:
        row, mark = self.row, "" if self.is_right else " ✗"
        return f"{row.label} by {row.method} {row.estimate:.6g} ± {row.stderr:.2g}, exact {self.exact:.6g}{mark}"


class Outcome(NamedTuple):
    seed: int
    horizon: str
    description: str
    verdict: str
    seconds: float
    remarks: Sequence[str] = ()
    answers: Sequence[Answer] = ()
    has_derivative: bool = True
    audited: bool = False
    false_alarm: bool = False

    def describe(self) -> str:
        remarks = [" ".join(text.split())[:240] for text in self.remarks]
        title = f"seed {self.seed}: {self.verdict}{', false alarm' * self.false_alarm} in {self.seconds:.1f} s"
        return " | ".join([title, self.description, *(answer.describe() for answer in self.answers), *remarks])


def classify(seed: int, samples: int | None = None) -> Outcome:
    started, horizon, description = time.perf_counter(), "", ""

    def outcome(verdict: str, remarks: Sequence[str]) -> Outcome:
        return Outcome(seed, horizon, description, verdict, time.perf_counter() - started, remarks)

    try:
        model = generate(seed)
        horizon, description = type(model.study.horizon).__name__, model.description
        options = {"samples": samples or model.samples, "max_seconds": MAX_SECONDS, "seed": seed, "progress": False}
        result = js.estimate(model.study, model.params, method="auto", **options)
        rows = {(row.measure, row.wrt): row for row in result.rows}
        answers = [Answer(rows[key], exact) for key, exact in model.exact.items()]
    except js.JaxsensError as error:
        return outcome(REFUSED, [f"{type(error).__name__}: {error}"])
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return outcome(CRASHED, [f"{type(error).__name__} at {Path(where.filename).name}:{where.lineno}: {error}"])
    verdict = WARNED if result.warnings else RIGHT if all(answer.is_right for answer in answers) else SILENTLY_WRONG
    alarms = [note for note in result.notes if "failed the audit" in note]
    return outcome(verdict, [*result.warnings, *alarms])._replace(
        answers=answers,
        has_derivative=model.has_derivative,
        audited=any("udit" in note for note in result.notes),
        false_alarm=bool(alarms) and model.has_derivative and not model.hides_jump,
    )


def run(seeds: Sequence[int], samples: int | None, processes: int) -> Iterator[Outcome]:
    """In the order that they finish."""
    size = MODELS_A_PROCESS * processes
    for start in range(0, len(seeds), size):
        lost = []
        with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
            futures = {pool.submit(classify, seed, samples): seed for seed in seeds[start : start + size]}
            for future in as_completed(futures):
                try:
                    yield future.result()
                except BrokenProcessPool:
                    lost.append(futures[future])
        # A process that dies takes every unfinished seed with it, so each is run alone to find the one at fault.
        if len(futures) > 1:
            yield from (outcome for seed in sorted(lost) for outcome in run([seed], samples, 1))
        elif lost:
            yield Outcome(lost[0], "", "", CRASHED, 0.0, ["the process died"])


def report(outcomes: Sequence[Outcome]) -> bool:
    """Prints the tables, and says whether the study passes."""
    print("| Horizon | Models | " + " | ".join(verdict.capitalize() for verdict in VERDICTS) + " |")
    print("|---|" + "---:|" * (1 + len(VERDICTS)))
    for horizon in [*HORIZONS, "All"]:
        counts = Counter(own.verdict for own in outcomes if horizon in (own.horizon, "All"))
        cells = [f"{counts[verdict]:,} ({counts[verdict] / max(counts.total(), 1):.1%})" for verdict in VERDICTS]
        print(f"| {horizon} | {counts.total():,} | {' | '.join(cells)} |")

    methods = Counter(answer.row.method for own in outcomes for answer in own.answers if answer.row.wrt)
    print("\n| Method | Derivative rows |\n|---|---:|")
    for method, count in methods.most_common():
        print(f"| {method} | {count:,} |")

    unwarned = [own for own in outcomes if own.verdict in (RIGHT, SILENTLY_WRONG) and own.has_derivative]
    noisy = [answer for own in unwarned for answer in own.answers if answer.is_noisy]
    covered = [answer.row.low <= answer.exact <= answer.row.high for answer in noisy if answer.row.wrt]
    by_chance = len(noisy) * 2 * stats.norm.sf(SIGMAS)
    wrong, crashed = ([own.seed for own in outcomes if own.verdict == kind] for kind in (SILENTLY_WRONG, CRASHED))
    alarms = [own.seed for own in outcomes if own.false_alarm]
    print(f"\nSilently wrong: {_listed(wrong)}. Chance alone would give {by_chance:.2g}.")
    print(f"Crashed: {_listed(crashed)}.")
    share = f"{sum(covered) / len(covered):.1%}" if covered else "none"
    print(f"The 95% intervals covered {share} of {len(covered):,} unwarned derivatives that have sampling error.")
    print(f"Models audited: {sum(own.audited for own in outcomes):,}. False alarms: {_listed(alarms)}.")
    print(f"A model took {sum(own.seconds for own in outcomes) / len(outcomes):.2f} s on average.")
    return not crashed and stats.poisson.sf(len(wrong) - 1, by_chance) >= 0.01 and 1000 * len(alarms) <= len(outcomes)


def _listed(seeds: Sequence[int]) -> str:
    shown = ", ".join(map(str, sorted(seeds)[:20])) + ", ..." * (len(seeds) > 20)
    return f"{len(seeds):,} (seed{'s' * (len(seeds) > 1)} {shown})" if seeds else "0"


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=_positive, default=1000)
    parser.add_argument("--processes", type=_positive, default=2)
    parser.add_argument("--samples", type=_positive, help="for every model, in place of its own number")
    parser.add_argument("--show", action="store_true", help="print each model that is not right, and each false alarm")
    options = parser.parse_args()
    outcomes = []
    for outcome in run(range(options.first, options.first + options.count), options.samples, options.processes):
        outcomes.append(outcome)
        if options.show and (outcome.verdict != RIGHT or outcome.false_alarm):
            print(outcome.describe(), end="\n\n", flush=True)
    return 0 if report(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())

"""Reaction networks by the direct method in Numba. Work is in paths.

The large ones have a birth and a decay for every species, and half as many bindings a + b → c.
"""

import time

import numba
import numpy as np

from .outcome import Outcome, from_sums, on_threads
from .ziggurat import exponential, uniform

START, HORIZON = 10.0, 2.0
GENE_RATES, GENE_HORIZON, GENE_WIDTH = np.array([2.0, 10.0, 0.25, 1.0]), 30.0, 0.05
GENE_EXACT = {"at_end": 79.941, "k3": -318.0728}


def network(reactions: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The rates; each reaction's two reactants and its product, with one past the species for none; and the species."""
    species = reactions * 2 // 5
    births, decays = ([(species, species, i) for i in range(species)], [(i, species, species) for i in range(species)])
    bindings = [(2 * i, 2 * i + 1, (2 * i + 2) % species) for i in range(species // 2)]
    return np.repeat([5.0, 0.5, 0.02], [species, species, len(bindings)]), np.array(births + decays + bindings), species


def with_scores(reactions: int, paths: int, seed: int = 0, threads: int = 2) -> Outcome:
    """The first species at the end, and its likelihood-ratio gradient in every rate, centred on a short pilot."""
    started, (rates, parts, species) = time.perf_counter(), network(reactions)

    def run(words: np.ndarray, count: int) -> np.ndarray:
        centre = _direct(words, 100, rates, parts, species, 0.0)[0, 0] / 100
        return _direct(words, count, rates, parts, species, centre)

    names = ["first", *(f"k[{j}]" for j in range(reactions))]
    return from_sums(names, sum(on_threads(run, paths, seed, threads)), paths, paths, started)


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _direct(words, paths, rates, parts, species, centre):
    state, count = (words[0], words[1], words[2], words[3]), len(rates)
    sums, x = np.zeros((2, 1 + count)), np.ones(species + 1)
    ways, scores = np.zeros(count), np.zeros(count)
    for _ in range(paths):
        x[:species], scores[:], left = START, 0.0, HORIZON
        while True:
            total = 0.0
            for j in range(count):
                ways[j] = x[parts[j, 0]] * x[parts[j, 1]]
                total += rates[j] * ways[j]
            wait, state = exponential(state)
            wait /= total
            for j in range(count):
                scores[j] -= ways[j] * min(wait, left)
            left -= wait
            if left < 0:
                break
            u, state = uniform(state)
            point, j = u * total - rates[0] * ways[0], 0
            while point > 0 and j < count - 1:
                j += 1
                point -= rates[j] * ways[j]
            scores[j] += 1 / rates[j]
            x[parts[j, 0]] -= 1
            x[parts[j, 1]] -= 1
            x[parts[j, 2]] += 1
            x[species] = 1.0
        for column in range(1 + count):
            sample = (x[0] - centre) * scores[column - 1] if column else x[0]
            sums[0, column] += sample
            sums[1, column] += sample**2
    words[0], words[1], words[2], words[3] = state
    return sums


def gene_by_coupling(paths: int, seed: int = 0, threads: int = 2) -> Outcome:
    """The protein at the end, and its central difference in k3 on the split coupling of Anderson (2012)."""
    started = time.perf_counter()
    return from_sums(list(GENE_EXACT), sum(on_threads(_coupled, paths, seed, threads)), paths, paths, started)


def gene_difference() -> dict[str, float]:
    """What that converges to, from the closed form of the mean."""
    k1, k2, k3, k4 = GENE_RATES
    decays = k3 + np.array([0.5, -0.5]) * GENE_WIDTH
    slow, fast = np.exp(-decays * GENE_HORIZON), np.exp(-k4 * GENE_HORIZON)
    means = k1 * k2 / decays * ((1 - fast) / k4 - (slow - fast) / (k4 - decays))
    return {"at_end": means.mean(), "k3": (means[0] - means[1]) / GENE_WIDTH}


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _coupled(words, paths):
    state, sums = (words[0], words[1], words[2], words[3]), np.zeros((2, 2))
    k1, k2, k3, k4 = GENE_RATES[0], GENE_RATES[1], GENE_RATES[2], GENE_RATES[3]
    for _ in range(paths):
        mrna_up = mrna_down = protein_up = protein_down = 0.0
        left = GENE_HORIZON
        while True:
            made_up, made_down, lost_up, lost_down = k2 * mrna_up, k2 * mrna_down, k4 * protein_up, k4 * protein_down
            gone_up, gone_down = (k3 + GENE_WIDTH / 2) * mrna_up, (k3 - GENE_WIDTH / 2) * mrna_down
            made, lost, gone = max(made_up, made_down), max(lost_up, lost_down), max(gone_up, gone_down)
            total = made + lost + gone + k1
            wait, state = exponential(state)
            left -= wait / total
            if left < 0:
                break
            u, state = uniform(state)
            point = u * total
            if point < made + lost:  # it fires in each path whose own rate reaches the point
                making, rest = point < made, point - made
                protein_up += (point < made_up) if making else -1.0 * (rest < lost_up)
                protein_down += (point < made_down) if making else -1.0 * (rest < lost_down)
            elif point < made + lost + gone:
                mrna_up -= point - made - lost < gone_up
                mrna_down -= point - made - lost < gone_down
            else:
                mrna_up, mrna_down = mrna_up + 1, mrna_down + 1
        for column, sample in enumerate(((protein_up + protein_down) / 2, (protein_up - protein_down) / GENE_WIDTH)):
            sums[0, column] += sample
            sums[1, column] += sample**2
    return sums

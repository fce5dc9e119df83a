"""Testing a network against a formula, or against the stationary law of a chain that is written out by hand."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import assert_close

import jaxsens as js

STEADY = js.SteadyState()


def estimate(model, params, outputs, horizon=STEADY, **options):
    return js.estimate(js.Study(model, horizon, {name: js.Mean(name) for name in outputs}), params, **options)


def assert_follows(model, formula, params, outputs=None, precision=0.05, **options):
    """Every value and derivative. `formula` gives the exact values by output, and is differenced centrally."""
    formula = functools.cache(formula)
    for row in estimate(model, params, outputs or formula(**params), **options).rows:
        if row.wrt is None:
            assert_close(row, formula(**params)[row.measure], 0.02)
        else:
            up, down = (formula(**params | {row.wrt: params[row.wrt] + step})[row.measure] for step in (1e-4, -1e-4))
            assert_close(row, (up - down) / 2e-4, precision)


def stationary_mean(start, moves, most):
    """Of the state, a tuple, in the chain whose `moves(state)` gives (rate, state). No entry may exceed `most`."""
    states, index, flows = [start], {start: 0}, []
    for source, state in enumerate(states):
        for rate, target in moves(*state):
            if rate > 0 and max(target) <= most:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                flows += [(rate, index[target], source), (-rate, source, source)]
    rates, *places = zip(*flows, strict=True)
    balance = sparse.csc_array((rates, tuple(places)))
    weights = np.append(1, spsolve(balance[1:, 1:], -balance[1:, :1].toarray()))
    return weights @ np.array(states) / weights.sum()

"""The reachable set and the short list, against linear programs over inputs that switch on a fine grid."""

import numpy as np
import pytest
import scipy.linalg as spla
from scipy.optimize import linprog

from pymor_inhom._peak.field.reachable import ReachableSet
from pymor_inhom._peak.field.short_list import short_list
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._peak.responses import responses
from pymor_inhom._problem.dense_model import DenseModel

INPUTS = Ranges(np.array([0.0, 2.0]), np.array([1.0, 3.0]))
STARTS = Ranges(np.array([1.0]), np.array([4.0]))
NODES = 24


def rod(growth=0.0, step=0.0):
    """A rod with a heater inside, and the surroundings at one end. Their temperature is the last output."""
    K = 30 * (2 * np.eye(NODES) - np.eye(NODES, k=1) - np.eye(NODES, k=-1))
    K[0, 0] = 30
    A, B = growth * np.eye(NODES) - K, np.eye(NODES)[:, [7, -1]] * [3, 30]
    if step:
        A, B = np.eye(NODES) + step * A, step * B
    D = np.vstack([np.zeros((NODES, 2)), [0, 1]])
    return DenseModel(A, B, np.eye(NODES + 1, NODES), D, np.ones((NODES, 1)), discrete=bool(step))


def ringing():
    """Two oscillations, which are seen from many directions."""
    A = spla.block_diag([[-0.3, 4], [-4, -0.3]], [[-1, 9], [-9, -1]])
    angles = np.linspace(0, 2 * np.pi, NODES, endpoint=False)
    C = np.column_stack([np.cos(angles), np.sin(angles), 0.1 * np.cos(2 * angles), 0.1 * np.sin(2 * angles)])
    return DenseModel(A, np.array([[1, 0], [0, 1], [2, 1], [0, -3.0]]), C, np.zeros((NODES, 2)), np.ones((4, 1)), False)


# Each has a model, its window, and the times at which the inputs may switch, counted back from the last one.
CASES = {
    'rod': (rod(), np.inf, np.r_[0, np.geomspace(1e-3, 100, 150)]),
    'short window': (rod(), 0.9, np.r_[0, np.geomspace(1e-3, 0.9, 80)]),
    'growing': (rod(growth=0.5), 3, np.r_[0, np.geomspace(1e-3, 3, 150)]),
    'discrete': (rod(step=0.015), np.inf, np.unique(np.r_[0, np.geomspace(1, 7000, 200)].astype(int))),
    'discrete window': (rod(step=0.015), 45, np.arange(46)),
    'ringing': (ringing(), np.inf, np.linspace(0, 25, 1000)),
}


def cases(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in CASES]


def output_maps(model, times):
    """Yield for each time the map from the start and from the inputs of the past intervals to the outputs."""
    n, m = model.B.shape
    whole = np.block([[model.A, model.B], [np.zeros((m, n)), model.discrete * np.eye(m)]])
    columns, before = [model.D], np.zeros_like(model.D)
    for t in times:
        flow = model.C @ (np.linalg.matrix_power(whole, t) if model.discrete else spla.expm(whole * t))[:n]
        columns.append(flow[:, n:] - before)
        before = flow[:, n:]
        limits = np.vstack([STARTS.pairs, np.tile(INPUTS.pairs, (len(columns), 1))])
        yield np.hstack([flow[:, :n] @ model.X0, *columns]), limits


@pytest.mark.parametrize('accuracy', [1e-4, 1.0])
@pytest.mark.parametrize('name', cases('rod', 'growing', 'discrete window'))
def test_support_is_an_upper_bound_and_sharp(name, accuracy):
    model, T, times = CASES[name]
    outputs = len(model.C)
    differences = np.diff(np.eye(outputs), axis=0)
    weights = np.vstack([differences, -differences, np.random.default_rng(0).normal(size=(20, outputs))])
    true, swing = np.full(len(weights), -np.inf), np.zeros(len(weights))
    for matrix, limits in output_maps(model, times):
        rows = weights @ matrix
        true = np.maximum(true, np.maximum(rows * limits[:, 0], rows * limits[:, 1]).sum(axis=1))
        swing = np.maximum(swing, np.abs(rows) @ np.ptp(limits, axis=1))

    reachable = ReachableSet.of(responses(model, INPUTS, STARTS), T, accuracy)
    bounds, points = reachable.support(weights)
    assert (true <= bounds).all()
    lost = reachable.distance * np.linalg.norm(weights, axis=1)
    np.testing.assert_allclose((weights * points).sum(axis=1) + lost, bounds, atol=1e-9)
    if accuracy < 1:
        assert (bounds - lost <= true + 0.03 * swing + 1e-3).all()
        # Polynomials cannot follow thousands of single steps, so there the panels run out first.
        assert (reachable.distance <= 1.01 * accuracy) == (name != 'discrete')


def largest_excess(matrix, limits, output, kept):
    """Return the most by which an output can exceed all those that are kept."""
    rows = np.column_stack([matrix[kept] - matrix[output], np.ones(len(kept))])
    cost = np.append(np.zeros(len(limits)), -1)
    return -linprog(cost, rows, np.zeros(len(kept)), bounds=[*limits, (None, None)]).fun


@pytest.mark.parametrize('name', cases('rod'))
def test_no_dropped_output_exceeds_the_list_by_more_than_is_stated(name):
    model, T, times = CASES[name]
    allowances = np.linspace(0.05, 0.2, len(model.C)) * (5 if name == 'ringing' else 1)  # whose outputs are larger
    kept, excess = short_list(model, INPUTS, STARTS, T, allowances)
    assert len(kept) <= 0.7 * len(model.C) and (excess <= allowances).all()

    some_times = list(output_maps(model, times))[::-(len(times) // 8)]
    dropped = np.setdiff1d(np.arange(len(model.C)), kept)
    true = np.array([max(largest_excess(*at, j, kept) for at in some_times) for j in dropped])
    assert (true <= excess[dropped] + 1e-7).all()  # the tolerance of the linear programs
    assert (true / allowances[dropped]).max() > 0.3


@pytest.mark.parametrize('model, allowance', [(rod(), 0), (rod(), 1e-14), (rod(), np.inf), (rod(growth=0.5), 0.1)])
def test_all_are_kept_where_nothing_can_be_proved(model, allowance):
    kept, excess = short_list(model, INPUTS, STARTS, np.inf, np.full(NODES + 1, allowance))
    assert kept.tolist() == list(range(NODES + 1)) and not excess.any()


def test_too_few_panels_lengthen_the_list(monkeypatch):
    arguments = ringing(), INPUTS, STARTS, np.inf, np.ones(NODES)
    followed = short_list(*arguments)
    monkeypatch.setattr('pymor_inhom._peak.field.reachable._MOST_PANELS', 2)
    assert len(followed.kept) < len(short_list(*arguments).kept) == NODES

"""The peak of small systems, against closed forms and against samples on a fine grid."""

import logging

import numpy as np
import pytest
import scipy.linalg as spla

from pymor_inhom._peak import panels
from pymor_inhom._peak import worst_case as kernel
from pymor_inhom._peak.ranges import as_ranges
from pymor_inhom._peak.responses import StepResponses
from pymor_inhom._peak.sampling import Grid, sampled_peak
from pymor_inhom._peak.worst_case import peak


def bound(A, B, C, D=None, signals=1, T=np.inf, discrete=False):
    A, B, C = (np.atleast_2d(np.array(M, dtype=float)) for M in (A, B, C))
    D = np.zeros((len(C), B.shape[1])) if D is None else D
    return peak(StepResponses.from_matrices(A, B, C, D, signals, discrete), T, np.full(len(C), 1e-12))


def worst_of_samples(S, signals):
    """The worst case on a grid, from step responses of shape (times, outputs, columns)."""
    variation = np.cumsum(np.abs(np.diff(S[:, :, :signals], axis=0, prepend=0)), axis=0)
    return (variation.sum(axis=2) + np.abs(S[:, :, signals:]).sum(axis=2)).max(axis=0)


def stepped(flow, gain, C, D, count):
    x, S = np.zeros_like(gain), [D]
    for _ in range(count):
        x = flow @ x + gain
        S.append(C @ x + D)
    return np.array(S)


def sampled(A, B, C, D, T, count=4000):
    n, m = B.shape
    M = spla.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * T / count)
    return stepped(M[:n, :n], M[:n, n:], C, D, count)


def assert_sharp(found, true, factor=1.03):
    assert (true <= found).all()
    assert (found <= factor * true).all()


@pytest.mark.parametrize('damping', [0.5, 1e-2, 1e-4])
@pytest.mark.parametrize('unit', [1e-9, 1.0, 1e9])
def test_resonator(damping, unit):
    """The impulse response is exp(-damping t) sin(t)."""
    A, B, C = unit * np.array([[-damping, 1], [-1, -damping]]), [[0], [unit]], [[1, 0]]
    assert_sharp(bound(A, B, C), 1 / np.tanh(np.pi * damping / 2) / (1 + damping ** 2))
    assert_sharp(bound(A, B, C, signals=0), (1 + np.exp(-np.pi * damping)) / (1 + damping ** 2))


@pytest.mark.parametrize('seed', range(4))
@pytest.mark.parametrize('signals', [0, 2, 4])
def test_stiff_with_cancellation(seed, signals):
    """Twelve decades of time constants, and a copy that is off by a millionth."""
    rng = np.random.default_rng(seed)
    rates = np.geomspace(1e-6, 1e6, 20)
    B, C = rates[:, None] * rng.normal(size=(20, 4)), rng.normal(size=(3, 20))
    change = 1e-6 * rng.normal(size=C.shape)
    times = np.append(0, np.geomspace(1e-10, 1e8, 20000))
    S = np.einsum('ik,tk,kj->tij', change, -np.expm1(-np.outer(times, rates)) / rates, B, optimize=True)
    found = bound(np.diag(-np.tile(rates, 2)), np.vstack([B, B]), np.hstack([C + change, -C]), signals=signals)
    assert_sharp(found, worst_of_samples(S, signals))


@pytest.mark.parametrize('seed', range(6))
@pytest.mark.parametrize('shift, T', [(-0.3, np.inf), (-0.3, 1.7), (0.0, 9.0), (0.8, 9.0)])
def test_random_systems(seed, shift, T):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((7, 7), (7, 3), (2, 7), (2, 3)))
    A += (shift - spla.eigvals(A).real.max()) * np.eye(7)
    assert_sharp(bound(A, B, C, D, seed % 4, T), worst_of_samples(sampled(A, B, C, D, min(T, 60)), seed % 4))


@pytest.mark.parametrize('seed', range(4))
@pytest.mark.parametrize('radius, T', [(0.9, np.inf), (0.99, 1), (0.99, 37), (1.0, 256), (1.1, 45)])
def test_random_discrete_systems(seed, radius, T):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((7, 7), (7, 3), (2, 7), (2, 3)))
    A *= radius / np.abs(spla.eigvals(A)).max()
    true = worst_of_samples(stepped(A, B, C, D, int(min(T, 400))), seed)
    assert_sharp(bound(A, B, C, D, seed, T, True), true, 1.01)


def test_slow_discrete_pole_takes_long_panels():
    assert_sharp(bound(1 - 2.0 ** -30, 1, 1, discrete=True), 2.0 ** 30)


def test_defective_matrices():
    assert_sharp(bound(np.eye(30, k=-1) - np.eye(30), np.eye(30, 1), np.eye(30)[-1]), 1.0)
    assert_sharp(bound(np.eye(3, k=-1), np.eye(3, 1), np.eye(3)[-1], T=6), 36.0)
    assert_sharp(bound(0, 2, 1, T=6), 12.0)
    taps = np.cos(np.arange(40))
    assert_sharp(bound(np.eye(40, k=-1), np.eye(40, 1), taps, discrete=True), np.abs(taps).sum())


def test_constant_state_needs_no_horizon():
    assert_sharp(bound([[-2, 1], [0, 0]], [[1], [0]], [[1, 1]]), 0.5)


@pytest.mark.parametrize('pole, T', [(0.0, np.inf), (1.0, np.inf), (1.0, 1e4)])
def test_growth_without_limit_is_infinite(pole, T):
    assert bound(pole, 1, 1, T=T) == np.inf


def test_bound_holds_on_few_panels(monkeypatch, caplog):
    monkeypatch.setattr(panels, '_MOST_ENTRIES', 100)
    monkeypatch.setattr(panels, '_logger', logging.getLogger('few panels'))
    A, B, C = [[-1e-3, 1], [-1, -1e-3]], [[0], [1]], [[1, 0]]
    assert_sharp(bound(A, B, C), 2e3 / np.pi, 3)
    assert bound(A, B, C, signals=0) >= 1.99
    assert 'too many periods' in caplog.text


def oscillators(frequencies, decay):
    return spla.block_diag(*([[-decay, w], [-w, -decay]] for w in frequencies))


@pytest.mark.parametrize('unit', [1e-9, 1e9])
def test_resonator_of_a_billion_periods(unit):
    A, B, C = unit * oscillators([1], 1e-9), [[0], [unit]], [[1, 0]]
    assert_sharp(bound(A, B, C), 2e9 / np.pi, 1.13)
    assert_sharp(bound(A, B, C, signals=0), 2 - 1e-8, 1.001)


@pytest.mark.parametrize('signals', [0, 1, 3])
@pytest.mark.parametrize('decay, T', [(0.2, np.inf), (0.2, 3.0), (0.0, 20.0), (-0.1, 20.0)])
def test_envelopes_of_a_model_and_its_copy(monkeypatch, signals, decay, T):
    """The copy has other coordinates and frequencies, and lacks the last mode. The outputs differ in size."""
    monkeypatch.setattr(kernel, '_MOST_WORK', 2e5)
    rng, frequencies = np.random.default_rng(signals), np.array([17.0, 41.3, 73.9])
    A = spla.block_diag([[-1, 5], [0, -1]], oscillators(frequencies, decay))
    B, C = rng.normal(size=(8, 3)), rng.normal(size=(2, 8)) * [[1], [1e-6]] * np.repeat([1, 1, 1, 1e-3], 2)
    S = np.eye(6) + rng.normal(size=(6, 6)) / 4
    copy = np.linalg.solve(S, spla.block_diag(A[:2, :2] * 1.001, oscillators(frequencies[:2] + 1e-4, decay)) @ S)
    A, B, C = spla.block_diag(A, copy), np.vstack([B, np.linalg.solve(S, B[:6])]), np.hstack([C, -C[:, :6] @ S])
    D = 1e-4 * C[:, :3]
    true = worst_of_samples(sampled(A, B, C, D, min(T, 40), 12_000), signals)
    found = peak(StepResponses.from_matrices(A, B, C, D, signals, False), T, np.array([1e-12, 1e-18]))
    assert_sharp(found, true, 2)


def test_undamped_mode_needs_a_horizon():
    assert bound(oscillators([1], 0), [[0], [1]], [[1, 0]]) == np.inf
    assert_sharp(bound(oscillators([1], 0), [[0], [1]], [[1, 0]], T=1e8), 2e8 / np.pi, 1.12)


@pytest.mark.parametrize('decay', [1e-2, 1e-6])
def test_estimate_on_a_grid_that_misses_the_periods(decay):
    A, B, C, D = oscillators([1], decay), np.eye(2)[:, [1, 1]], np.eye(1, 2), np.ones((1, 2))
    steps = StepResponses.from_matrices(A, B, C, D, signals=1, discrete=False)
    samples = Grid.for_poles(spla.eigvals(steps.A), False, np.inf).sample(steps)
    assert sampled_peak(samples, 1) == pytest.approx(2 / np.pi / decay + 3, rel=0.15)


def test_tail_counts(monkeypatch):
    monkeypatch.setattr('pymor_inhom._peak.panel_rule._FADED', 0.5)
    assert_sharp(bound(-1, 1, 1), 1.0, 1.1)


@pytest.mark.parametrize('ranges, error, message', [
    ([(0, 1)], ValueError, 'one range per input, which makes 2, got 1'),
    ([(2, 1), 0], ValueError, r'inputs\[0\].* 2 is above 1'),
    ([0, (0, np.nan)], ValueError, r'inputs\[1\] must be finite'),
    ([0, (0, np.inf)], ValueError, 'must be finite'),
    ([0, (0, 1, 2)], ValueError, 'a pair'),
    ([0, '0:50'], TypeError, 'real numbers'),
    ([0, None], TypeError, 'real numbers'),
])
def test_bad_ranges(ranges, error, message):
    with pytest.raises(error, match=message):
        as_ranges(ranges, 2, 'inputs', 'input')


def test_forms_of_ranges():
    assert as_ranges(np.array([[0, 4], [1, 1]]), 2, 'inputs', 'input').radius.tolist() == [2, 0]
    assert as_ranges(-3, 1, 'inputs', 'input').largest.tolist() == [3]
    assert as_ranges([], 0, 'inputs', 'input').centre.shape == (0,)
    with pytest.raises(ValueError, match=r'Write one range as \[\(0, 50\)\]'):
        as_ranges((0, 50), 1, 'inputs', 'input')


@pytest.mark.parametrize('outputs', [2, 40], ids=['few outputs', 'more outputs than states'])
@pytest.mark.parametrize('diagonal', [True, False])
@pytest.mark.parametrize('fastest_growth', [-0.5, 0.5])
def test_modes_and_many_outputs(outputs, diagonal, fastest_growth):
    rng = np.random.default_rng(0)
    poles = np.append(fastest_growth, -np.geomspace(1, 30, 5))
    # Each mode nearly cancels with a twin, as those of a master and a reduced model do.
    A = np.diag(np.append(poles, poles * (1 + 1e-6 * rng.normal(size=6))))
    B, C = np.tile(rng.normal(size=(6, 3)), (2, 1)), np.kron([1, -1], rng.normal(size=(outputs, 6)))
    D = 1e-7 * rng.normal(size=(outputs, 3))
    true = worst_of_samples(sampled(A, B, C, D, T=3), signals=2)
    if not diagonal:
        Q, _ = np.linalg.qr(rng.normal(size=(12, 12)))
        A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    assert_sharp(bound(A, B, C, D, signals=2, T=3), true)

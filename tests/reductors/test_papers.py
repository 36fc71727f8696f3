"""Published tables, and figures that were confirmed independently where the papers have none or a misprint."""

import numpy as np
import pytest
import reference
import scipy.linalg as spla
from methods import using
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel
from reference import rounded

import pymor_inhom as pi
from pymor_inhom.examples import unstable_diagonal
from pymor_inhom.solvers import SchurLyapunovSolverLR

ORDERS = (5, 10, 15, 20, 25, 30, 40, 50)
X0 = np.zeros((348, 2))
X0[4, 0], X0[100, 1] = 1, 100


@pytest.fixture
def beam(benchmark_model):
    return benchmark_model('beam')


@pytest.mark.parametrize('beta, published', [
    (0.01, [2.9e4, 1.2e4, 5.0e3, 2.8e3, 1.4e3, 5.8e2, 1.9e2, 4.7e1]),
    (0.1, [3.4e3, 1.2e3, 5.0e2, 2.8e2, 1.4e2, 5.8e1, 1.9e1, 4.9e0]),
    (1, [4.1e2, 1.3e2, 5.3e1, 3.1e1, 1.7e1, 7.4e0, 2.6e0, 8.4e-1]),
    (10, [1.7e2, 2.9e1, 1.1e1, 6.4e0, 3.7e0, 2.0e0, 7.4e-1, 2.2e-1]),
    (100, [1.7e2, 2.4e1, 7.7e0, 3.8e0, 1.9e0, 9.3e-1, 2.5e-1, 6.2e-2])])
def test_shift_table_1a_joint(beam, beta, published):
    reductor = pi.ShiftBTReductor(beam, X0, beta=beta)
    roms = [reductor.reduce(r) for r in ORDERS]
    assert rounded([rom.error_bound.input for rom in roms], 2) == published
    for rom in roms:
        assert rom.error_bound.initial == beta * rom.error_bound.input
        np.testing.assert_allclose(rom.C.matrix @ rom.X0, beam.C.matrix @ X0, atol=1e-11)


def test_shift_table_1a_augmented(beam):
    bounds = [pi.AugmentedBTReductor(beam, X0).reduce(r).error_bound for r in ORDERS]
    assert rounded([b.input for b in bounds], 2) == [2.4e2, 5.1e1, 2.1e1, 1.2e1, 6.7, 3.5, 1.2, 4.2e-1]
    assert rounded([b.initial for b in bounds], 2) == [2.5e2, 9.4e1, 5.8e1, 4.1e1, 2.8e1, 1.9e1, 9.3, 4.5]


@pytest.mark.parametrize('alpha, expected', [('optimal', [10.7, 7.44]), ('norm', [137, 15.3]),
                                             ('abscissa', [5.05e-3, 179])])
def test_shift_table_2a(beam, alpha, expected):
    reductor = pi.ShiftBTReductor(beam, X0, alpha=alpha)
    assert rounded([reductor.alpha_for(30), reductor.reduce(30).error_bound.input], 3) == expected


@pytest.mark.parametrize('method, published', [('bt', [1.0e1, 7.0, 2.8, 1.7, 1.6, 2.9e-1, 1.0e-1, 5.9e-2]),
                                               ('shift', [2.9e2, 1.2e2, 5.0e1, 2.8e1, 1.4e1, 5.8, 1.9, 4.7e-1])])
def test_shift_table_3a(beam, method, published):
    bounds = [pi.SplitReductor(beam, X0, initial_method=method).reduce((r, r)).error_bound for r in ORDERS]
    assert rounded([b.input for b in bounds], 2) == [1.7e2, 2.4e1, 7.5, 3.7, 1.8, 8.6e-1, 2.0e-1, 3.3e-2]
    assert rounded([b.initial for b in bounds], 2) == published


@pytest.mark.slow
def test_shift_table_4a(beam):
    # The initial state excites fast modes, and the input jumps at 500.
    first, second = np.append(np.arange(4096) / 1024, np.arange(128, 16001) / 32), 500 + np.arange(16001) / 32
    times, u, x0 = np.append(first, second), np.repeat([0.0, 1.0], [len(first), len(second)]), X0 @ [10, -1]
    y = pi.simulate(beam, times, u, x0=x0)
    timing = {'T': 1, 'time_stepper': ImplicitEulerTimeStepper(1)}

    def errors(reductor, r=30):
        error = (y - pi.simulate(reductor.reduce(r).with_initial_state(x0, **timing), times, u))[0]
        return [np.sqrt(np.trapezoid(error**2, times)), np.abs(error).max()]

    shifted = [pi.ShiftBTReductor(beam, X0, beta=beta) for beta in (0.01, 0.1, 1, 10)]
    others = pi.AugmentedBTReductor(beam), pi.AugmentedBTReductor(beam, X0), pi.TranslatedBTReductor(beam, x0)
    assert [rounded(errors(reductor), 2) for reductor in (*others, *shifted)] == [
        [1.3, 2.2], [0.78, 0.53], [21, 0.83], [4.2, 0.23], [3.8, 0.23], [1.8, 0.26], [0.69, 0.40]]
    assert rounded(errors(pi.SplitReductor(beam, X0), (15, 15)), 2) == [16, 6.8]  # the paper prints 68
    assert rounded(errors(pi.SplitReductor(beam, X0, initial_method='shift'), (15, 15)), 2) == [16, 3.0]


def test_shift_cd_player(benchmark_model):
    bounds = pi.ShiftBTReductor(benchmark_model('CDplayer')).error_bounds()
    assert rounded(bounds[[9, 19, 29, 49]], 3) == [63.1, 4.74, 0.807, 0.106]


def test_estimator_table_1(beam):
    x0 = X0 @ [10, -1]
    roms = pi.SplitReductor(beam, X0).reduce((15, 15)), pi.AugmentedBTReductor(beam, X0).reduce(30)
    assert rounded([rom.error_estimator.estimate(x0)[0] for rom in roms], 4) == [2.824, 0.3426]


def test_estimator_table_2(beam):
    x0 = np.full(348, 5 / 348)
    reductor = pi.SplitReductor(beam, X0)
    errors = [reductor.reduce((0, r)).error_estimator.estimate(x0)[0] for r in (12, 18, 24, 30)]
    assert rounded(errors, 4) == [0.1411, 0.01784, 0.03673, 0.01086]


@pytest.mark.slow
@pytest.mark.parametrize('method', ['irka', 'isrk'])
def test_estimator_table_2_interpolation(beam, method):
    x0, reductor = np.full(348, 5 / 348), pi.SplitReductor(beam, X0, initial_method=method)
    rom = reductor.reduce((0, 18))
    x_r = reductor.W.to_numpy().T @ x0
    C, x = np.hstack([beam.C.matrix.astype(float), -rom.C.matrix]), np.append(x0, x_r)
    Q = spla.solve_continuous_lyapunov(spla.block_diag(beam.A.matrix.toarray(), rom.A.matrix).T, -C.T @ C)
    assert rom.error_estimator.estimate(x0)[0] == pytest.approx(np.sqrt(x @ Q @ x), rel=1e-4)
    assert method == 'irka' or rounded(rom.error_estimator.estimate(x0), 2) == [2.8e-2]


def orders_at_one_percent(fom, X0):
    """The paper scales `X0` to the largest column of `B` for the augmented method."""
    beta = np.linalg.norm(X0, 2) / np.linalg.norm(reference.standard(fom)[1], axis=0).max()
    values = [*pi.SplitReductor(fom, X0).hsv(), pi.AugmentedBTReductor(fom, X0, beta=beta).hsv()]
    return [int(np.sum(s > 1e-2 * s[0])) for s in values]


def test_split_iss(benchmark_model):
    A, B, C, _ = reference.standard(benchmark_model('iss'))
    fom = LTIModel.from_matrices(A, B, C[:1])
    theta = pi.SplitReductor(fom, np.eye(270, 3)).hsv()[1]
    assert orders_at_one_percent(fom, np.eye(270, 3)) == [12, 2, 10]
    assert rounded([theta[2] / theta[0]], 5) == [1.4825e-6]


@pytest.mark.parametrize('state, orders', [(299, [16, 91, 16]), (29, [16, 20, 20])])
def test_split_mass_spring_damper(state, orders):
    A = msd_example(300, c_i=0.4, as_lti=True).A.matrix
    fom = LTIModel.from_matrices(A, np.eye(300)[:, 1:20:2], np.eye(300)[[1]])
    assert orders_at_one_percent(fom, np.eye(300)[:, [state]]) == orders


def impulse_errors(rom):
    y, y_r = ([(C @ np.linalg.matrix_power(A, k) @ B)[0] for k in range(5)]
              for A, B, C, _ in map(reference.standard, (unstable_diagonal(), rom)))
    return np.linalg.norm(np.subtract(y, y_r), axis=0) / np.linalg.norm(y, axis=0)


def test_alpha_bounded_tables():
    reductor = pi.AlphaBoundedBTReductor(unstable_diagonal(), alpha=12)
    np.testing.assert_allclose(impulse_errors(reductor.reduce(5)), [
        7.7524e-3, 1.0094e-2, 6.6808e-5, 5.9113e-4, 5.2918e-4, 7.1272e-5, 1.3513e-2, 5.5941e-4, 1.4342e-3, 2.6083e-3,
        2.0784e-3, 6.5304e-4, 3.0403e-3, 6.5319e-3, 2.8598e-2, 1.7599e-3, 1.9727e-2, 2.5733e-2, 2.9324e-2, 6.1228e-4,
        3.6335e-4, 5.8604e-3, 2.7304e-2, 8.7045e-4, 6.3947e-2, 1.0489e-2, 6.2358e-3, 5.9883e-3, 6.1243e-3, 3.0505e-2,
    ], rtol=1e-4)
    assert impulse_errors(reductor.reduce(10)).max() < 1e-11


class ModalRail:
    """The rail's responses from its modes."""

    def __init__(self, fom):
        A, B, C, _, E = fom.to_matrices(format='dense')
        self.poles, modes = spla.eigh(A, E)
        self.B, self.C = modes.T @ B, C @ modes
        nodes, weights = np.polynomial.legendre.leggauss(16)
        edges = np.union1d(100 / 2.0 ** np.arange(11), np.linspace(0, 100, 6))
        self.times = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        self.weights = (np.diff(edges)[:, None] * weights / 2).ravel()
        self.impulse = self.C @ (np.exp(self.times[:, None] * self.poles)[:, :, None] * self.B)

    def epsilon(self, rom):
        A, B, C, _ = reference.standard(rom)
        reduced = np.array([C @ spla.expm(A * t) @ B for t in self.times])
        return np.sqrt(self.weights @ ((self.impulse - reduced) ** 2).sum(axis=(1, 2)))


@pytest.fixture(scope='module')
def modal_rail(benchmark_model):
    return ModalRail(benchmark_model('rail_1357'))


@pytest.mark.slow
@pytest.mark.parametrize('solver', ['default', SchurLyapunovSolverLR()], ids=['sparse', 'dense'])
def test_time_limited_rail(benchmark_model, modal_rail, solver, log):
    fom = benchmark_model('rail_1357').with_(**using(solver))
    limited, plain = ([reductor.reduce(r) for r in (10, 20, 40, 60, 80)]
                      for reductor in (pi.TimeLimitedBTReductor(fom, T=100), pi.AugmentedBTReductor(fom)))
    assert sum('unstable' in message for message in log) == 2
    bounds = [rom.error_bound.input for rom in limited]
    np.testing.assert_allclose(bounds[:4], [1.5970e-4, 1.4080e-5, 2.4867e-8, 3.35e-11], rtol=0.01)
    assert bounds[4] < bounds[3] / 100
    assert all(modal_rail.epsilon(rom) <= rom.error_bound.input for rom in limited)
    np.testing.assert_allclose([pi.time_limited_error_bound(fom, rom, 100) for rom in plain],
                               [1.0911e-3, 1.6528e-4, 9.8039e-6, 1.76e-7, 5.4e-9], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize('u', [
    lambda t: np.full((7, len(t)), 50.0),
    lambda t: np.array([np.sin(4 * t * np.pi / 100), np.cos(t * np.pi / 100), 3 + 0 * t, np.exp(-2 * t),
                        np.cos(t / 100) * np.exp(-t), 1 / (1 + t**2), 1 / (1 + np.sqrt(t))]),
], ids=['constant', 'mixed'])
def test_time_limited_rail_simulation(benchmark_model, u):
    fom, times = benchmark_model('rail_1357'), np.linspace(0, 100, 1001)
    rom = pi.TimeLimitedBTReductor(fom, T=100).reduce(40)
    error = np.linalg.norm(pi.simulate(fom, times, u(times)) - pi.simulate(rom, times, u(times)), axis=0).max()
    bound = rom.error_bound(np.sqrt(np.trapezoid((u(times) ** 2).sum(axis=0), times)))
    assert bound / 1000 < error <= bound

import numpy as np
import pytest
import reference
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from reference import graded_times, random_matrices, random_model

import pymor_inhom as pi

RANGES = {'inputs': [(-1, 3), 2], 'coefficients': [(0, 1), (-2, -1)]}
KELVIN = {'inputs': [(0, 50), 293.15], 'coefficients': [(290, 350)]}


@pytest.fixture(scope='module')
def sink():
    """Return the heat sink, and its step and free responses from its modes."""
    fom, X0 = pi.examples.heat_sink()
    A, B, C, _, E = fom.to_matrices(format='dense')
    poles, V = spla.eigh(A, E)
    times = graded_times(1e4, 8, 200)
    steps = np.einsum('pn,tn,nm->tpm', C @ V, np.expm1(np.outer(times, poles)) / poles, V.T @ B, optimize=True)
    free = np.einsum('pn,tn,nq->tpq', C @ V, np.exp(np.outer(times, poles)), V.T @ E @ X0.to_numpy(), optimize=True)
    return pi.PeakErrorReductor(fom, X0, **KELVIN), times, np.concatenate([steps, free], axis=2)


@pytest.mark.slow
@pytest.mark.parametrize('tol, most', [(1, 4), (0.1, 8), (1e-3, 15)])
def test_heat_sink(sink, tol, most):
    reductor, times, full = sink
    rom = reductor.reduce(tol=tol)
    true = reference.worst_case(full - reference.step_and_free_responses(rom, rom.X0, times), **KELVIN).max(axis=0)
    assert rom.order <= most and (true <= rom.peak_error()).all()
    assert rom.peak_error().max() <= min(tol, 1.2 * true.max())


@pytest.mark.parametrize('discrete', [False, True])
@pytest.mark.parametrize('T', [None, 6])
def test_tolerance_per_output(discrete, T):
    fom, X0 = random_model(0, n=20, discrete=discrete, growth=T and 1.2)
    tol = np.array([1, 0.01, 0.1]) * (100 if T else 1)  # the unstable outputs are far larger
    rom = pi.PeakErrorReductor(fom, X0, **RANGES, T=T).reduce(tol=tol)
    times = np.arange((T or 200) + 1) if discrete else graded_times(T or 150, 2, 600)
    true = reference.peak_error(fom, rom, X0, **RANGES, times=times)
    assert rom.order < 20 and (true <= rom.peak_error()).all() and (rom.peak_error() <= tol).all()


def test_order_counts_all_states_and_beats_a_fixed_weight():
    fom, X0 = random_model(1, n=20)
    reductor = pi.PeakErrorReductor(fom, X0, **RANGES)
    for r in (3, 6):
        other = pi.ShiftBTReductor(fom, X0).reduce(r)
        rom = reductor.reduce(other.order)
        assert rom.order <= other.order and rom.peak_error().max() <= other.peak_error(**RANGES).max()
    assert reductor.reduce(3, tol=1e-6).order <= 3


@pytest.mark.parametrize('power, time, state', [(1e3, 1, 1), (1, 3600, 1), (1, 1, 1e4)])
def test_units_do_not_matter(power, time, state):
    A, B, C, D, E, X0 = random_matrices(2, n=20)
    plain = pi.PeakErrorReductor(LTIModel.from_matrices(A, B, C, D, E), X0, **RANGES).reduce(tol=0.05)
    d = np.geomspace(1 / state, state, 20)
    fom = LTIModel.from_matrices(time * A / d, time * B / [power, 1], C / d, D / [power, 1], E / d)
    rom = pi.PeakErrorReductor(fom, d[:, None] * X0, inputs=[(-power, 3 * power), 2],
                               coefficients=RANGES['coefficients']).reduce(tol=0.05)
    assert rom.order == plain.order and rom.peak_error() == pytest.approx(plain.peak_error(), rel=0.01)


def test_tolerance_out_of_reach_says_what_can_be_reached():
    reductor = pi.PeakErrorReductor(*random_model(0), **RANGES)
    with pytest.raises(ValueError, match='out of reach') as error:
        reductor.reduce(tol=1e-20)
    reachable = [float(word) for word in str(error.value).split('supports ')[1].split(' for')[0].split(', ')]
    assert (reductor.reduce(tol=reachable).peak_error() <= reachable).all()


def test_bad_requests():
    fom, X0 = random_model(0)
    for tol in (0, [1, 1], np.nan):
        with pytest.raises(ValueError, match='tol'):
            pi.PeakErrorReductor(fom, X0, **RANGES).reduce(tol=tol)
    with pytest.raises(ValueError, match='inputs is missing'):
        pi.PeakErrorReductor(fom, X0)
    with pytest.raises(pi.UnstableModelError, match='Pass a horizon T'):
        pi.PeakErrorReductor(*random_model(0, growth=0.1), **RANGES).reduce(3)


@pytest.mark.parametrize('make', [pi.ShiftBTReductor, pi.AugmentedBTReductor, pi.AlphaBoundedBTReductor,
                                  lambda *arguments, **options: pi.TimeLimitedBTReductor(*arguments, T=4, **options)])
def test_tolerance_that_only_beta_keeps_out_of_reach(make):
    fom, X0 = pi.examples.heat(10)
    with pytest.raises(ValueError, match='The cause is beta = 1,.*PeakErrorReductor') as error:
        make(fom, 1e18 * X0).reduce(tol=1e-6)
    beta = float(str(error.value).split('about ')[1].split()[0])
    assert make(fom, 1e18 * X0, beta=beta).reduce(tol=1e-6).error_bound.input <= 1e-6
    with pytest.raises(ValueError, match='Choose a larger tol'):
        make(fom, 1e18 * X0).reduce(tol=1e-30)

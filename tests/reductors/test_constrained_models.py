"""Every reductor on models with a singular `E` or with boundary conditions in their matrices."""

from functools import cache

import constrained
import numpy as np
import pytest
import reference
import scipy.linalg as spla
from methods import ALL, BOUNDED, assert_bounds_hold, assert_same
from pymor.models.iosys import LTIModel
from scipy.io import loadmat

import pymor_inhom as pi

MODELS = {
    'ladder': lambda: constrained.ladder(12),
    'circuit': lambda: constrained.circuit(12),
    'flow': lambda: constrained.staggered_flow(8),
    'sampled ladder': lambda: constrained.ladder(12).sampled(0.5),
}


@cache
def regular(name):
    """Return the model of the finite poles and its initial states, by a dense QZ decomposition."""
    whole = MODELS[name]()
    A, E = whole.A.toarray(), whole.E.toarray()

    def finite_space(A, E):
        *_, alpha, beta, _, Z = spla.ordqz(A, E, sort=lambda alpha, beta: abs(alpha) < 1e5 * abs(beta))
        return Z[:, :np.sum(abs(alpha) < 1e5 * abs(beta))]

    V, W = finite_space(A, E), finite_space(A.T, E.T)
    A_f, B_f, C_f, E_f = W.T @ A @ V, W.T @ whole.B, whole.C @ V, W.T @ E @ V
    D = whole.transforms([3.0])[0, :, :2].real - C_f @ np.linalg.solve(3 * E_f - A_f, B_f)
    model = LTIModel.from_matrices(A_f, B_f, C_f, D, E_f, sampling_time=float(whole.discrete))
    return model, np.linalg.solve(E_f, W.T @ E @ whole.X0)


@cache
def given(name, dense):
    whole = MODELS[name]().shuffled(3)
    return whole.model(dense), whole.X0


@pytest.mark.slow
@pytest.mark.parametrize('method', ALL)
@pytest.mark.parametrize('name, dense', [*((name, False) for name in MODELS), ('circuit', True)])
def test_same_model_and_bounds_as_for_the_regular_model(method, name, dense):
    found, wanted = (ALL[method](*pair).reduce(4) for pair in (given(name, dense), regular(name)))
    assert spla.svdvals(reference.standard(found)[3] - reference.standard(wanted)[3])[0] < 1e-6
    if method == 'augmented':  # its published constant depends on how the iteration ended
        assert_bounds_hold(regular(name)[0], found, regular(name)[1])
    else:
        assert_same(found, wanted, tol=1e-4)  # the search for alpha ends there


@pytest.mark.parametrize('name', MODELS)
def test_errors_and_responses(name):
    (fom, X0), (truth, states) = given(name, False), regular(name)
    T = 0.2 if name == 'flow' else 20
    times = np.arange(T + 1) if fom.sampling_time else reference.graded_times(T, 3, 200)
    responses = reference.step_and_free_responses(truth, states, times)
    np.testing.assert_allclose(pi.simulate(fom, times, [1, 2], x0=X0 @ [3, 4]), (responses @ [1, 2, 3, 4]).T,
                               atol=1e-9 * abs(responses).max())

    ranges = {'inputs': [(-1, 2), 1], 'coefficients': [(0, 1), (-1, 1)]}
    for rom in (pi.ShiftBTReductor(fom, X0).reduce(4), pi.PeakErrorReductor(fom, X0, **ranges).reduce(5)):
        true = reference.peak_error(truth, rom, states, **ranges, times=times)
        bound = rom.peak_error(**ranges, T=T)
        assert (true <= bound).all() and (bound <= 1.05 * true).all()
        for window in (None, T):
            free = np.linalg.norm(reference.free_error(truth, rom, states, rom.X0, window), axis=0)
            assert pi.InitialConditionErrorEstimator(fom, rom, T=window).estimate(X0) == pytest.approx(free, rel=1e-5)


@pytest.mark.parametrize('method', ['shift', 'bt-bt', 'alpha', 'limited'])
@pytest.mark.parametrize('build', [lambda: constrained.circuit(700), lambda: constrained.staggered_flow(24)],
                         ids=['circuit', 'flow'])
def test_large_models_stay_sparse(method, build, limits):
    limits('max_dense_size.value', 600)
    whole = build()
    rom = ALL[method](whole.model(), whole.X0).reduce(8)
    points = 0.5 + 1j * np.append(0, np.geomspace(0.1, 1e4, 8))
    reduced = np.concatenate([reference.resolvent(rom, points), reference.resolvent(rom, points, rom.X0)], axis=2)
    errors = whole.transforms(points) - reduced
    forced, free = (np.linalg.norm(part, 2, axis=(1, 2)).max() for part in (errors[..., :2], errors[..., 2:]))
    if method == 'limited':  # a transform at 0.5 weighs times beyond the window little
        assert forced <= 0.1 * abs(reduced[..., :2]).max()
    else:
        assert rom.error_bound.input / 1000 <= forced <= rom.error_bound.input
        assert free <= rom.error_bound.initial


def test_reconstructed_states_meet_the_constraints():
    whole = constrained.staggered_flow(8)
    reductor = pi.AugmentedBTReductor(whole.model(), whole.X0)
    states = reductor.reconstruct(reductor.reduce(6).X0).to_numpy()
    divergence = (whole.A @ states)[whole.E.diagonal() == 0]
    assert abs(divergence).max() < 1e-10 * abs(states).max()


def test_method_of_the_user_gets_the_constrained_model():
    def method(model, r):
        return pi.SingularPerturbationReductor(model).reduce(r)

    truth, states = regular('ladder')
    reductor = pi.SplitReductor(*given('ladder', False), input_method=method)
    for r in (3, 100):
        rom = reductor.reduce((r, 3))
        assert reference.hinf_error(truth, rom) <= rom.error_bound.input + 1e-12


@pytest.mark.parametrize('method', BOUNDED)
@pytest.mark.parametrize('style', ['enforce', 'penalize'])
def test_boundary_conditions_from_scikit_fem(method, style):
    whole, condensed = (constrained.heat_with_boundary(name) for name in (style, 'condense'))
    fom = LTIModel.from_matrices(whole.A, whole.B[:, :1], whole.C, E=whole.E)
    assert_same(BOUNDED[method](fom, whole.X0).reduce(3), BOUNDED[method](condensed.model(), condensed.X0).reduce(3),
                tol=1e-5)


@pytest.mark.slow
def test_power_grid(data):
    fom, _ = pi.read_model(data('bips98_606'))
    A, B, C, D, E = fom.to_matrices()
    whole = constrained.Descriptor(A, reference.dense(B), reference.dense(C), E, np.zeros((fom.order, 0)))
    points = 0.5 + 1j * np.append(0, np.geomspace(0.1, 100, 10))
    gains = whole.transforms(points) + (0 if D is None else reference.dense(D))
    with pytest.raises(pi.UnstableModelError):
        pi.ShiftBTReductor(fom).reduce(10)

    weighted = pi.AlphaBoundedBTReductor(fom, alpha=0.5).reduce(30)
    error = np.linalg.norm(gains - reference.resolvent(weighted, points), 2, axis=(1, 2)).max()
    assert weighted.error_bound.input / 100 <= error <= weighted.error_bound.input

    limited = pi.TimeLimitedBTReductor(fom, T=3).reduce(30)
    accurate = pi.AlphaBoundedBTReductor(fom, alpha=0.5).reduce(tol=1e-3 * limited.error_bound.input)
    assert reference.impulse_error(accurate, limited, 3) == pytest.approx(limited.error_bound.input, rel=0.02)


def test_improper_circuit_is_refused(data):
    content = loadmat(data('mna1'))
    with pytest.raises(ValueError, match='improper.*derivative of input'):
        pi.ShiftBTReductor(LTIModel.from_matrices(content['A'], content['B'], content['B'].T, E=content['E']))

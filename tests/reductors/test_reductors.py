"""What all reductors have in common."""

from fractions import Fraction

import numpy as np
import pytest
import reference
import scipy.sparse as sps
from methods import ALL, BOUNDED, STABLE, SlopeBTReductor, assert_bounds_hold, assert_same, behaviour
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator, VectorArrayOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.bt import BTReductor, GenericBTReductor
from reference import random_model

import pymor_inhom as pi

ALL, BOUNDED, STABLE = ({**methods, 'outside': SlopeBTReductor} for methods in (ALL, BOUNDED, STABLE))
TIMING = {'T': 4, 'time_stepper': ImplicitMidpointTimeStepper(40)}
both_domains = pytest.mark.parametrize('discrete', [False, True])


@pytest.mark.parametrize('name', BOUNDED)
@both_domains
@pytest.mark.parametrize('seed, m, p', [(0, 2, 3), (1, 3, 1), (2, 0, 2)])
def test_bounds_hold(name, discrete, seed, m, p):
    fom, X0 = random_model(seed, m=m, p=p, discrete=discrete)
    reductor = BOUNDED[name](fom, X0)
    for r in (1, 4, 9, 11):
        assert_bounds_hold(fom, reductor.reduce(r), X0)


@pytest.mark.slow
@pytest.mark.parametrize('name', BOUNDED)
def test_bounds_hold_on_the_sparse_rail(benchmark_model, name):
    fom = benchmark_model('rail_1357')
    X0 = np.column_stack([np.ones(fom.order), np.random.default_rng(0).standard_normal(fom.order)])
    rom = BOUNDED[name](fom, X0).reduce(40)
    errors = reference.spectral_free_error(fom, rom, X0, 1e-5, 10)
    assert np.linalg.norm(errors, 2) <= rom.error_bound.initial
    np.testing.assert_allclose(rom.error_estimator.estimate(X0), np.linalg.norm(errors, axis=0), rtol=1e-3)
    assert reference.hinf_error(fom, rom, count=20) <= rom.error_bound.input


@pytest.mark.parametrize('name', [name for name in STABLE if name != 'perturbation'] + ['stable-part'])
def test_without_initial_states_it_is_balanced_truncation(name):
    fom, _ = random_model(3)
    reductor, plain = ALL[name](fom, None), BTReductor(fom)
    rom, points = reductor.reduce(5), np.array([0, 1j, 10j])
    assert isinstance(reductor, GenericBTReductor) and isinstance(rom, pi.ReducedModel)
    assert rom.order == 5 and rom.X0.shape == (5, 0)
    np.testing.assert_allclose(reference.resolvent(rom, points), reference.resolvent(plain.reduce(5), points),
                               atol=1e-9)
    np.testing.assert_allclose(reductor.error_bounds()[:8], plain.error_bounds()[:8], rtol=1e-7)
    assert name == 'translated' or rom.error_bound.initial == 0


@pytest.mark.parametrize('name', ALL)
@both_domains
@pytest.mark.parametrize('projection', ['bfsr', 'biorth'])
def test_projections(name, discrete, projection):
    fom, X0 = random_model(4, discrete=discrete)
    reductor = ALL[name](fom, X0)
    expected = reductor.reduce(6)
    state = reductor.reconstruct(expected.solution_space.from_numpy(expected.X0)).to_numpy()
    rom = reductor.reduce(6, projection=projection)
    assert_same(rom, expected)
    np.testing.assert_allclose(reductor.reconstruct(rom.solution_space.from_numpy(rom.X0)).to_numpy(), state, atol=1e-9)
    if name not in ('bt-bt', 's-shift', 'stable-part'):
        V, W = reductor.V, reductor.W
        np.testing.assert_allclose(V.gramian(), np.eye(6), atol=1e-10)
        np.testing.assert_allclose(W.gramian() if projection == 'bfsr' else fom.E.apply2(W, V), np.eye(6), atol=1e-9)
        np.testing.assert_allclose(fom.E.apply2(W, V), (rom.E.apply(rom.solution_space.from_numpy(np.eye(rom.order)))
                                                        .to_numpy()[:6, :6]), atol=1e-9)


@pytest.mark.parametrize('name', ['shift', 'augmented', 'perturbation', 'alpha', 'stable-part'])
def test_tolerance_picks_the_lowest_order(name):
    reductor = ALL[name](*random_model(5))
    bounds = reductor.error_bounds()
    assert all(reductor.reduce(r).error_bound.input <= bounds[r - 1] for r in range(1, len(bounds) + 1))
    assert reductor.reduce(tol=bounds[6]).error_bound.input <= bounds[6] and len(reductor.V) == 7
    reductor.reduce(3, tol=bounds[6])
    assert len(reductor.V) == 3


@pytest.mark.parametrize('name', ALL)
def test_model_survives_further_use_of_its_reductor(name):
    fom, X0 = random_model(6)
    reductor = ALL[name](fom, X0)
    rom = reductor.reduce(5)
    reductor.V.scal(0.0)
    reductor.W.scal(0.0)
    reductor.reduce(2)
    fresh = ALL[name](random_model(6)[0], X0).reduce(5)
    np.testing.assert_array_equal(behaviour(rom), behaviour(fresh))
    if rom.error_estimator:
        np.testing.assert_array_equal(rom.error_estimator.estimate(X0), fresh.error_estimator.estimate(X0))


@pytest.mark.parametrize('form', [
    lambda X0, space: space.from_numpy(X0), lambda X0, space: NumpyMatrixOperator(X0.copy()),
    lambda X0, space: VectorArrayOperator(space.from_numpy(X0)), lambda X0, space: sps.coo_array(X0),
    lambda X0, space: sps.csr_matrix(X0), lambda X0, space: X0.tolist()])
def test_forms_of_x0(form):
    fom, X0 = random_model(7)
    assert_same(pi.ShiftBTReductor(fom, form(X0, fom.solution_space)).reduce(4), pi.ShiftBTReductor(fom, X0).reduce(4))


@pytest.mark.parametrize('name', ALL)
@both_domains
def test_initial_data_is_honoured(name, discrete):
    x0 = np.linspace(1, 2, 12)
    fom, _ = random_model(8, discrete=discrete, initial_data=x0, num_values=5, **({'T': 4} if discrete else TIMING))
    rom = ALL[name](fom, None).reduce(24)
    assert (rom.T, rom.time_stepper, rom.num_values, rom.sampling_time) == (4, fom.time_stepper, 5, fom.sampling_time)
    u = '[sin(t[0]), 1]'
    expected = pi.simulate(fom, range(5), u) if discrete else fom.output(input=u)  # pyMOR's discrete D u lags
    np.testing.assert_allclose(rom.output(input=u), expected, atol=1e-7)


@pytest.mark.parametrize('name', BOUNDED)
def test_initial_data_outside_x0(name):
    x0 = np.linspace(1, 2, 12)
    fom, X0 = random_model(8, initial_data=x0, **TIMING)
    rom = ALL[name](fom, X0).reduce(6)
    error = np.linalg.norm(reference.free_error(fom, rom, x0[:, None], rom.initial_data.as_vector().to_numpy()))
    np.testing.assert_allclose(rom.estimate_output_error(input=[0, 0]), error, rtol=1e-8)


def parametric_model(seed=9):
    fom, X0 = random_model(seed, **TIMING)
    terms = [VectorOperator(x) for x in fom.solution_space.from_numpy(X0)]
    coefficients = [ProjectionParameterFunctional('z', 2, 0),
                    ExpressionParameterFunctional('z[1] * k[0]', {'z': 2, 'k': 1})]
    return fom, fom.with_(A=fom.A * ProjectionParameterFunctional('k'),
                          initial_data=LincombOperator(terms, coefficients)), X0


@pytest.mark.parametrize('name', [name for name in ALL if name not in ('translated', 'stable-part')])
@pytest.mark.parametrize('mu', [{'k': 2}, {'k': 2, 'z': [5, 5]}])
def test_affine_initial_data_keeps_its_parameters(name, mu):
    plain, fom, X0 = parametric_model()
    rom, expected = ALL[name](fom, None, mu=mu).reduce(6), ALL[name](plain.with_(A=plain.A * 2), X0).reduce(6)
    assert rom.parameters == {'z': 2}
    expected = expected.with_initial_coefficients([3, -2])
    for found, wanted in zip(rom.output({'z': [3, -1]}, input=[1, 0], return_error_estimate=True),
                             expected.output(input=[1, 0], return_error_estimate=True), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)


def test_translation_needs_values_for_several_terms():
    _, fom, X0 = parametric_model()
    with pytest.raises(ValueError, match='initial_data has the parameters.*mu'):
        pi.TranslatedBTReductor(fom, mu={'k': 2})
    rom = pi.TranslatedBTReductor(fom, mu={'k': 2, 'z': [3, -1]}).reduce(3)
    np.testing.assert_allclose(pi.simulate(rom, [0], mu={'z': [3, -1]})[:, 0], fom.C.matrix @ X0 @ [3, -2])


@both_domains
def test_translated(discrete):
    fom, X0 = random_model(10, q=1, discrete=discrete, **({'T': 4} if discrete else TIMING))
    A, B, C, D = reference.standard(fom)
    inputs = np.hstack([B, (A - discrete * np.eye(12)) @ X0])
    plain = BTReductor(LTIModel.from_matrices(A, inputs, C, np.hstack([D, C @ X0]), sampling_time=discrete)).reduce(5)
    rom, times = pi.TranslatedBTReductor(fom, X0).reduce(5), np.arange(5)
    assert rom.order == 6 and rom.error_bound is None
    hot = rom.with_initial_coefficients([1])
    np.testing.assert_allclose(pi.simulate(hot, times, [2, 3]), pi.simulate(plain, times, [2, 3, 1]), atol=1e-8)
    np.testing.assert_allclose(rom.error_estimator.estimate(X0), reference.worst_free_error(fom, rom, X0, 4), rtol=1e-8)
    with pytest.raises(ValueError, match='one state'):
        pi.TranslatedBTReductor(fom, np.eye(12, 2))


@both_domains
def test_perturbation_keeps_the_steady_state_gain(discrete):
    fom, X0 = random_model(11, discrete=discrete)
    rom, steady = pi.SingularPerturbationReductor(fom, X0, beta=3).reduce(3), np.array([float(discrete)])
    np.testing.assert_allclose(reference.resolvent(rom, steady), reference.resolvent(fom, steady), rtol=1e-10)


def test_reconstruct_needs_a_model():
    reductor = pi.ShiftBTReductor(*random_model(0))
    with pytest.raises(ValueError, match='Call reduce first'):
        reductor.reconstruct(reductor.fom.solution_space.zeros(1))


@pytest.mark.parametrize('seed', range(4))
@pytest.mark.parametrize('projection', ['sr', 'bfsr'])
def test_floor_covers_rounding_in_a_stiff_discrete_model(seed, projection):
    rng = np.random.default_rng(seed)
    poles, B, C = 1 / (1 + np.geomspace(1e-4, 1e4, 20)), rng.standard_normal((20, 2)), rng.standard_normal((2, 20))
    fom = LTIModel.from_matrices(np.diag(poles), B, C, sampling_time=1)
    rom = pi.AugmentedBTReductor(fom).reduce(20, projection=projection)
    # The steady state is the most sensitive point, and refinement with exact residuals gets it to the last digit.
    A_r, B_r, C_r, _, E_r = (M if M is None else np.vectorize(Fraction)(M) for M in rom.to_matrices())
    K, X = (np.eye(rom.order, dtype=int) if E_r is None else E_r) - A_r, 0 * B_r
    for _ in range(4):
        X = X + np.vectorize(Fraction)(np.linalg.solve(K.astype(float), (B_r - K @ X).astype(float)))
    assert np.linalg.norm(C / (1 - poles) @ B - (C_r @ X).astype(float), 2) <= rom.error_bound.input < 1e-4

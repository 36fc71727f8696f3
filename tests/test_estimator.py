import numpy as np
import pytest
import reference
import scipy.linalg as spla
from methods import ALL, BOUNDED, using
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor
from reference import free_error, random_model
from scipy.integrate import cumulative_trapezoid

import pymor_inhom as pi
from pymor_inhom import InitialConditionErrorEstimator as Estimator
from pymor_inhom.examples import convection_diffusion, heat

both_domains = pytest.mark.parametrize('discrete', [False, True])
STATES = np.random.default_rng(0).standard_normal((12, 4))


def image(fom, rom, W, X):
    return rom.E.apply_inverse(rom.solution_space.from_numpy(W.inner(fom.E.apply(W.space.from_numpy(X))))).to_numpy()


@pytest.mark.parametrize('name', BOUNDED)
@both_domains
@pytest.mark.parametrize('solver', ['default', 'adi', 'pymor-dense'])
def test_untrained_states(name, discrete, solver):
    fom, X0 = random_model(0, discrete=discrete, **using(solver))
    rom = BOUNDED[name](fom, X0).reduce(7)
    timing = {'T': 1} if discrete else {'T': 1, 'time_stepper': ImplicitEulerTimeStepper(1)}
    images = np.hstack([rom.with_initial_state(x, **timing).initial_data.as_vector().to_numpy() for x in STATES.T])
    G = free_error(fom, rom, STATES, images)
    for estimator in (rom.error_estimator, Estimator(fom, rom)):
        np.testing.assert_allclose(estimator.estimate(STATES), np.linalg.norm(G, axis=0), rtol=1e-9)
        assert (estimator.upper_bound(STATES) >= np.linalg.norm(G, axis=0)).all()
        error, z0 = estimator.worst_case(STATES)
        assert [error, np.linalg.norm(G @ z0), np.linalg.norm(z0)] == pytest.approx([np.linalg.norm(G, 2)] * 2 + [1])


@pytest.mark.parametrize('make, options', [(BTReductor, {}), (BTReductor, {'projection': 'sr'}), (IRKAReductor, {})])
def test_pymors_models_with_each_kind_of_map(make, options):
    fom, _ = random_model(1, m=1, p=1)
    reductor = make(fom)
    rom, W = reductor.reduce(4, **options), reductor.W
    expected = np.linalg.norm(free_error(fom, rom, STATES, image(fom, rom, W, STATES)), axis=0)
    for initial_map in (W, W.to_numpy(), lambda x: image(fom, rom, W, x.to_numpy()),
                        lambda x: rom.solution_space.from_numpy(image(fom, rom, W, x.to_numpy()))):
        np.testing.assert_allclose(Estimator(fom, rom, initial_map).estimate(STATES), expected, rtol=1e-9)


@both_domains
@pytest.mark.parametrize('solver', ['default', 'adi'])
def test_horizon_needs_no_stability(discrete, solver):
    fom, X0 = random_model(2, discrete=discrete, growth=1.2 if discrete else 0.4, **using(solver))
    rom = pi.AlphaBoundedBTReductor(fom, X0).reduce(6)
    np.testing.assert_allclose(Estimator(fom, rom, T=7).estimate(X0),
                               np.linalg.norm(free_error(fom, rom, X0, rom.X0, T=7), axis=0), rtol=1e-9)
    with pytest.raises(pi.UnstableModelError, match='horizon T'):
        Estimator(fom, rom)


@pytest.mark.parametrize('solver', ['default', 'adi', 'pymor-dense'])
@pytest.mark.parametrize('pole', [-1e-3 + 40j, -1e4 + 0j])
def test_reduced_poles_that_the_shifts_miss(solver, pole):
    fom, X0 = heat(6, dim=1)
    fom, x0 = fom.with_(**using(solver)), X0[0].to_numpy()
    A = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    rom, x_r = LTIModel.from_matrices(A, np.ones((2, 2)), np.ones((3, 2))), np.array([[0.01], [0.0]])
    C, x = np.hstack([fom.C.matrix, -rom.C.matrix]), np.vstack([x0, x_r])
    Q = spla.solve_continuous_lyapunov(spla.block_diag(fom.A.matrix.toarray(), A).T, -C.T @ C)
    np.testing.assert_allclose(Estimator(fom, rom, lambda _: x_r).estimate(x0) ** 2, (x.T @ Q @ x)[0], rtol=1e-8)
    np.testing.assert_allclose(Estimator(fom, rom, lambda _: x_r, T=1).estimate(x0),
                               np.linalg.norm(free_error(fom, rom, x0, x_r, T=1)), rtol=1e-8)


@pytest.mark.parametrize('solver', ['default', 'adi', 'pymor-dense', 'pymor-adi'])
def test_no_false_zero(solver, log):
    fom, X0 = random_model(3, mass=False, **using(solver))
    estimator = Estimator(fom, fom, np.eye(12))
    errors = estimator.estimate(X0)
    assert (errors > 0).all() and (errors < 1e-3).all() and 'below the resolution' in log[0]
    assert estimator.worst_case(X0)[0] > 0 and estimator.estimate(np.zeros(12)) == 0


def test_given_gramian_error():
    fom, X0 = random_model(4)
    estimator = pi.ShiftBTReductor(fom, X0).reduce(5).error_estimator
    expected = np.sqrt(estimator.estimate(X0) ** 2 + 0.01 * np.linalg.norm(fom.E.matrix @ X0, axis=0) ** 2)
    np.testing.assert_allclose(estimator.upper_bound(X0, gramian_error=0.01), expected, rtol=1e-10)


@pytest.mark.slow
def test_large_model_against_frequency_quadrature():
    fom, X0 = convection_diffusion(150)
    reductor, x0 = pi.SplitReductor(fom, X0), X0[-1].to_numpy()
    points, weights = reference.spectral_quadrature(20, 2e5, per_decade=5)
    full = reference.resolvent(fom, points, x0)

    def norm(values):
        return np.sqrt(weights @ (np.abs(values) ** 2).sum(axis=(1, 2)))

    published = {12: 1.86e-6, 18: 1.18e-7, 24: 1.97e-8, 30: 2.27e-9}
    for r in (*published, 45, 68):
        rom = reductor.reduce((0, r))
        error = norm(full - reference.resolvent(rom, points, rom.X0[:, -1:]))
        assert rom.error_estimator.estimate(x0)[0] == pytest.approx(error, rel=1e-5 if r <= 30 else 1e-2, abs=0)
        assert r > 30 or reference.rounded([error], 3) == [published[r]]
    assert error < 1e-9 * norm(full)


def test_horizon_on_a_large_sparse_model(limits):
    fom, X0 = heat(34, mass=True)
    rom, X0 = pi.ShiftBTReductor(fom, X0).reduce(8), X0.to_numpy()
    limits('max_dense_size.value', 500)
    found = Estimator(fom, rom, T=0.02).estimate(X0)
    # The same model in modal coordinates, where it is cheap to sample.
    poles, modes = spla.eigh(fom.A.matrix.toarray(), fom.E.matrix.toarray())
    nodes, weights = np.polynomial.legendre.leggauss(12)
    edges = np.append(0, 0.02 / 2.0 ** np.arange(14, -1, -1))
    times = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    y = (fom.C.matrix @ modes) @ (np.exp(times[:, None] * poles)[:, :, None] * (modes.T @ (fom.E.matrix @ X0)))
    y_r = np.array([rom.C.matrix @ spla.expm(rom.A.matrix * t) @ rom.X0 for t in times])
    expected = np.sqrt((np.diff(edges)[:, None] * weights / 2).ravel() @ ((y - y_r) ** 2).sum(axis=1))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize('name', BOUNDED)
@both_domains
def test_output_error_estimate(name, discrete):
    timing = {'T': 20} if discrete else {'T': 6, 'time_stepper': ImplicitMidpointTimeStepper(600)}
    fom, X0 = random_model(5, discrete=discrete, **timing)
    rom, x0, u = BOUNDED[name](fom, X0).reduce(8), STATES[:, 0], '[sin(t[0]), (t[0] > 2.004) * 1]'
    y, estimate = rom.with_initial_state(x0).output(input=u, return_error_estimate=True)
    times = np.linspace(0, fom.T, y.shape[1])
    squares = ((pi.simulate(fom, times, u, x0=x0) - pi.simulate(rom.with_initial_state(x0), times, u)) ** 2).sum(axis=0)
    assert estimate.shape == y.shape
    if discrete:
        error, energy = np.cumsum(squares), np.cumsum(np.sin(times) ** 2 + (times > 2.004))
    else:
        error = np.append(0, np.cumsum((squares[1:] + squares[:-1]) / 2 * np.diff(times)))
        energy = times / 2 - np.sin(2 * times) / 4 + np.maximum(times - 2.004, 0)
        middles = (times[1:] + times[:-1]) / 2
        sampled = np.append(0, np.cumsum((np.sin(middles) ** 2 + (middles > 2.004)) * np.diff(times)))
        energy = np.maximum(energy, sampled)
    assert (np.sqrt(error) <= estimate).all()
    expected = rom.error_bound.input * np.sqrt(energy) + rom.error_estimator.estimate(x0)
    if discrete:  # any such input can be followed exactly
        assert (estimate <= expected * (1 + 1e-6)).all()
    else:
        np.testing.assert_allclose(estimate, np.tile(expected, (3, 1)), rtol=1e-6)


@pytest.mark.parametrize('name', [*BOUNDED, 'alpha', 'limited'])
@both_domains
@pytest.mark.parametrize('z0', [[0, 0], [1, -2]])
def test_estimate_for_a_step_and_a_ramp_is_within_twice_the_error(name, discrete, z0):
    timing = {'T': 4} if discrete else {'T': 4, 'time_stepper': ImplicitMidpointTimeStepper(20)}
    fom, X0 = random_model(5, discrete=discrete, **timing)
    reductor, u = ALL[name](fom, X0), '[1 + 0 * t[0], t[0] / 4]'
    rom = reductor.reduce(6).with_initial_coefficients(z0)
    times = np.linspace(0, 4, 5 if discrete else 2001)
    samples = np.array([np.ones_like(times), times / 4])
    error = np.linalg.norm(pi.simulate(fom, times, samples, x0=X0 @ z0) - pi.simulate(rom, times, samples), axis=0)
    error *= np.exp(-rom.error_bound.rate * times)
    if name == 'limited':
        true = np.maximum.accumulate(error)
    else:
        true = np.sqrt(np.cumsum(error**2) if discrete else cumulative_trapezoid(error**2, times, initial=0))
    true, estimate = true[::1 if discrete else 100], rom.estimate_output_error(input=u)[0]
    assert (true <= estimate + 1e-14).all() and (estimate[1:] <= 2 * true[1:]).all()


def test_output_times_that_the_stepper_rounds_up():
    fom, X0 = random_model(5, T=1, time_stepper=ImplicitEulerTimeStepper(5), num_values=4)
    rom = pi.ShiftBTReductor(fom, X0).reduce(4)
    estimate = rom.estimate_output_error(input='[cos(t[0]), sin(t[0])]')[0]
    np.testing.assert_allclose(estimate ** 2 / rom.error_bound.input ** 2,
                               [0, 0.4, 2 / 3, 1])


def test_bad_arguments():
    fom, X0 = random_model(6, T=1, time_stepper=ImplicitEulerTimeStepper(5))
    reductor = BTReductor(fom)
    rom = reductor.reduce(3)
    for arguments, match in [((fom, rom), 'initial_map is needed'), ((fom, rom, np.eye(12, 2)), r'\(12, 3\)'),
                             ((fom, random_model(0, p=1)[0], np.eye(12)), 'dim_output'),
                             ((fom, random_model(0, growth=0.1)[0], np.eye(12)), 'reduced model is unstable')]:
        with pytest.raises(ValueError, match=match):
            Estimator(*arguments)
    estimator = Estimator(fom, rom, reductor.W)
    with pytest.raises(ValueError, match='finite'):
        estimator.estimate(np.full(12, np.nan))
    with pytest.raises(ValueError, match='error that the input causes'):
        rom.with_(error_estimator=estimator).estimate_output_error(input=[1, 1])


@pytest.mark.slow
def test_short_pulse_that_the_stepper_sees():
    fom, X0 = random_model(5, m=1, T=100, time_stepper=ImplicitMidpointTimeStepper(2500), num_values=11)
    rom = pi.ShiftBTReductor(fom, X0).reduce(4)
    estimate = rom.estimate_output_error(input='[(t[0] > 59.932) * (t[0] < 59.996) * 1.0]')
    assert estimate[0, -1] == pytest.approx(rom.error_bound(np.sqrt(0.08)))  # two whole steps

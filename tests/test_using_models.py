"""Ways of using reductors and their models that must give the right number or a clear error."""

import copy

import numpy as np
import pytest
import reference
import scipy.signal
from methods import ALL, BOUNDED, assert_same
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.analyticalproblems.functions import GenericFunction
from pymor.core.defaults import get_defaults, set_defaults
from pymor.core.pickle import dumps, loads
from pymor.parameters.functionals import ProjectionParameterFunctional
from reference import random_model

import pymor_inhom as pi

TIMING = {'T': 2, 'time_stepper': ImplicitEulerTimeStepper(10)}


@pytest.mark.parametrize('name', ALL)
@pytest.mark.parametrize('matrix', 'ABE')
def test_matrix_changed_in_place(name, matrix):
    fom, X0 = pi.examples.heat(5, mass=True)
    A, B, C, _, E = fom.to_matrices(format='csc')
    fom = fom.from_matrices(A, B, C, E=E)
    used = ALL[name](fom, X0.to_numpy())
    used.reduce(4)
    getattr(fom, matrix).matrix.data *= 0.5
    expected = ALL[name](fom.with_(name='fresh'), X0.to_numpy()).reduce(4)
    assert_same(used.reduce(4), expected)
    assert_same(ALL[name](fom, X0.to_numpy()).reduce(4), expected)


def test_default_that_is_tightened_later():
    key = 'pymor_inhom.solvers.lyapunov.SharedADILyapunovSolverLR.tol'
    usual, fom = get_defaults()[key], pi.examples.convection_diffusion(33, inputs=1)[0]
    try:
        set_defaults({key: 1e-2})
        rough = pi.ShiftBTReductor(fom).error_bounds()[-1]
    finally:
        set_defaults({key: usual})
    assert pi.ShiftBTReductor(fom).error_bounds()[-1] < 1e-4 * rough


@pytest.mark.parametrize('name', ALL)
def test_another_mu_is_refused(name):
    fom, X0 = random_model(0, **TIMING)
    fom = fom.with_(A=fom.A * ProjectionParameterFunctional('k'))
    rom, same, other = ALL[name](fom, X0, mu=2).reduce(4), fom.parameters.parse(2), fom.parameters.parse(5)
    assert np.array_equal(rom.output(same, input=[1, 1]), rom.output(input=[1, 1]))
    for ask in (lambda: rom.output(other, input=[1, 1]), lambda: pi.simulate(rom, [1], [1, 1], mu=other),
                lambda: rom.transfer_function.eval_tf(1j, mu=other), lambda: rom.poles(mu=other)):
        with pytest.raises(ValueError, match='k'):
            ask()


@pytest.mark.slow
@pytest.mark.parametrize('steps, signal', [(100, lambda t: np.ones_like(t) * (t[0] > 0.2)),
                                           (7, lambda t: 1.0 * (abs(t % 1e-3 - 3.3e-4) < 5e-5))])
def test_estimate_counts_the_input_that_the_stepper_sees(steps, signal):
    fom, _ = random_model(0, m=1, T=1, time_stepper=ImplicitMidpointTimeStepper(steps))
    u = GenericFunction(signal, 1, (1,))
    rom = pi.ShiftBTReductor(fom).reduce(1)
    y, estimate = rom.output(input=u, return_error_estimate=True)
    error = np.sqrt(np.trapezoid(((fom.output(input=u) - y) ** 2).sum(axis=0), dx=1 / steps))
    assert 0 < error <= estimate[0, -1]


def test_functions_and_samples_as_inputs(log):
    rom = pi.ShiftBTReductor(random_model(0, **TIMING)[0]).reduce(4)
    times, expected = np.linspace(0, 2, 11), rom.output(input='[sin(t[0]), 1]')
    for u in (lambda t: [np.sin(t), 1], [np.sin, 1], np.array([np.sin(times), np.ones(11)])):
        np.testing.assert_allclose(rom.output(input=u), expected, atol=1e-14)
    assert not [message for message in log if 'cache' in message]
    with pytest.raises(ValueError, match='2'):
        rom.output(input=np.ones((2, 5)))


def test_discrete_output_has_the_feedthrough_at_the_right_step():
    fom, _ = random_model(0, discrete=True, T=5)
    u = np.array([np.arange(6.0), np.ones(6)])
    expected = scipy.signal.dlsim((*reference.standard(fom), 1), u.T)[1].T
    np.testing.assert_allclose(pi.ShiftBTReductor(fom).reduce(12).output(input='[t[0], 1]'), expected, atol=1e-10)


def test_to_discrete_keeps_the_start_and_the_horizon():
    rom = pi.ShiftBTReductor(random_model(0, initial_data=np.ones(12), **TIMING)[0]).reduce(6)
    sampled = rom.to_discrete(0.002)
    assert sampled.T == 1000 and sampled.error_bound is None
    np.testing.assert_allclose(sampled.output(input=[0, 0])[:, ::500], pi.simulate(rom, [0, 1, 2]), atol=1e-4)


@pytest.mark.parametrize('start', [0, 1])
def test_pymors_writers_warn_if_they_drop_a_start(start, tmp_path, log):
    rom = pi.ShiftBTReductor(random_model(0, initial_data=start * np.ones(12), **TIMING)[0]).reduce(4)
    rom.to_mat_file(tmp_path / 'rom.mat')
    assert sum('drop the nonzero initial state' in message for message in log) == start


@pytest.mark.parametrize('name', BOUNDED)
def test_used_reductors_can_be_copied(name):
    fom, X0 = pi.examples.heat(32)
    reductor = BOUNDED[name](fom, X0)
    expected = reductor.reduce(4)
    for twin in (copy.deepcopy(reductor), loads(dumps(reductor))):
        assert_same(twin.reduce(4), expected)

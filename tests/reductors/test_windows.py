"""Windows of time on large sparse models that are not dissipative, where a Galerkin projection could explode."""

import numpy as np
import pytest
import reference
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.models.iosys import LTIModel
from zoo import second_difference

import pymor_inhom as pi


@pytest.fixture(scope='module')
def chain():
    """Return 600 masses that are released from a sine, and their free response on [0, 10]."""
    K, identity = 400 * sps.csc_array(second_difference(600)), sps.eye_array(600)
    A = sps.block_array([[None, identity], [-K, -0.5 * identity - 0.002 * K]], format='csc')
    x0 = np.append(np.sin(np.linspace(0, np.pi, 600)), np.zeros(600))
    free = spsla.expm_multiply(A, x0, start=0, stop=10, num=2001)[:, 5]
    return LTIModel.from_matrices(A, np.eye(1200, 1, -600), np.eye(1, 1200, 5)), x0, free


@pytest.mark.slow
def test_time_limited_reductor_and_estimator_on_a_spring_chain(chain):
    fom, x0, free = chain
    rom, times = pi.TimeLimitedBTReductor(fom, x0, T=10).reduce(20), np.linspace(0, 10, 2001)
    assert pi.simulate(rom, [10], 1.0, z0=[1]).item() == pytest.approx(0.0285352, abs=1e-5)
    error = free - pi.simulate(rom, times, z0=[1])[0]
    assert abs(error).max() <= rom.error_bound.initial and rom.error_bound(np.sqrt(10), 1) < 1e-3
    estimate = pi.InitialConditionErrorEstimator(fom, rom, T=10).estimate(x0)[0]
    assert estimate == pytest.approx(np.sqrt(np.trapezoid(error**2, times)), rel=0.01)


@pytest.mark.parametrize('r', [3, 8, 16])
def test_bound_by_way_of_a_rough_projection(r):
    fom, _ = pi.examples.heat(56, mass=True)
    rom = pi.TimeLimitedBTReductor(fom, T=0.05).reduce(r)
    accurate = pi.ShiftBTReductor(fom.with_(name='fresh')).reduce(50)
    true = reference.impulse_error(accurate, rom, 0.05)
    assert true <= rom.error_bound.input <= 1.003 * true

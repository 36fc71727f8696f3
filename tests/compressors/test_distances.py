"""Each stage of a compressor is within its distance of the full model, whose responses come from dense solves."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from networks import network
from pymor.models.iosys import LTIModel
from reference import dense, spectral_quadrature

from pymor_inhom._base.distance import Distance
from pymor_inhom._compressors import adi, symmetric
from pymor_inhom._problem.problem import pose
from pymor_inhom._problem.system import build_system
from pymor_inhom.examples import convection_diffusion, damped_chain
from pymor_inhom.solvers._lyapunov.stopping import Limits


def conducting(seed, decades, mass):
    A, E, B, C, X0 = network(seed, n=150, decades=decades, mass=mass)
    return LTIModel.from_matrices(A, B, C.T, E=E), X0


def flowing(discrete):
    fom, X0 = convection_diffusion(14, 2, convection=40)
    A, B, C, _, _ = fom.to_matrices()
    identity = sps.eye_array(fom.order, format='csc')
    if discrete:
        return LTIModel.from_matrices(identity, B, C[:2], E=identity - 1e-3 * A, sampling_time=1), X0[:2]
    return LTIModel.from_matrices(A, B, C[:2]), X0[:2]


MODELS = {'even network': lambda: conducting(0, 0, False), 'graded network': lambda: conducting(1, 3, True),
          'flow': lambda: flowing(False), 'discrete flow': lambda: flowing(True)}


def transforms(A, C, X, points):
    """Return `C (s - A)^-1 X` at each point."""
    T, Q = spla.schur(A, output='complex')
    C, X = C @ Q, Q.conj().T @ X
    return np.array([C @ spla.solve_triangular(s * np.eye(len(A)) - T, X) for s in points])


def quadrature(A, discrete, nodes):
    """Return points on the boundary of stability, and their weights in a squared L2 norm."""
    if discrete:
        return np.exp(1j * np.pi * (np.arange(400) + 0.5) / 400), np.full(400, 1 / 400)
    moduli = np.abs(spla.eigvals(A))
    return spectral_quadrature(moduli.min(), moduli.max(), nodes)


@pytest.mark.parametrize('name, compressor', [*((name, adi) for name in MODELS), ('even network', symmetric),
                                              ('graded network', symmetric)])
@pytest.mark.parametrize('tol', [1e-3, 1e-6])
def test_the_distance_is_above_the_error(name, compressor, tol):
    fom, X0 = MODELS[name]()
    problem = pose(fom, None).with_states(X0)
    system = build_system(problem, 0.0)
    pencil, states = system.pencil, system.coordinates.inward(problem.X0, 'state')
    *_, stage = compressor.compress(system, states, Limits(tol, 1000))
    master = stage.project()
    assert len(master.A) < pencil.dim

    A, C = pencil.standard_matrix(), system.C.to_numpy().T
    points, weights = quadrature(A, system.discrete, 6)
    for given, power in (None, 0), (states, 0), (states, 1):
        X = pencil.solve_E(system.B) if given is None else given
        x, z = X.to_numpy(), master.test_basis().inner(pencil.apply_E(X))
        x, z = (A @ x, master.A @ z) if power else (x, z)
        full = transforms(A, C, x, points)
        errors = np.abs(full - transforms(master.A, master.C, z, points))
        distance, rounding = master.distance(given, power), 1e-11 * np.abs(full).max()
        assert (errors.max(axis=0) <= distance.gain + rounding).all()
        if not system.discrete:
            assert (errors <= distance.at(np.abs(points)) + rounding + master.rounding * np.abs(full).max()).all()
        energies = np.sqrt(np.tensordot(weights, np.maximum(errors - rounding, 0) ** 2, 1))
        assert (energies <= distance.energy).all()
        if not power and tol < 1e-4:
            assert distance.gain.max() < 1e-2 * np.abs(full).max()


def with_sensors(fom):
    """Return the model with fifteen more outputs, in units over twelve decades."""
    A, B, C, _, E = fom.to_matrices()
    rng = np.random.default_rng(0)
    points = np.eye(fom.order)[rng.choice(fom.order, 15)] * np.geomspace(1e-6, 1e6, 15)[:, None]
    return LTIModel.from_matrices(A, B, np.vstack([dense(C), points]), E=E, sampling_time=fom.sampling_time)


@pytest.mark.parametrize('name', [*MODELS, 'chain'])
@pytest.mark.parametrize('tol, weighted', [(1e-2, False), (1e-6, False), (1e-3, True)])
def test_the_distance_from_the_inputs_side_is_above_the_error(name, tol, weighted):
    fom, X0 = MODELS[name]() if name in MODELS else damped_chain(60)
    problem = pose(with_sensors(fom), None).with_states(X0)
    system = build_system(problem, 0.0)
    if weighted:
        system = system.weighted(1.5)
    pencil, starts = system.pencil, system.coordinates.inward(problem.X0, 'state')[:2]
    *_, stage = adi.compress_inputs(system, starts, Limits(tol, 1000))
    master = stage.project()
    mixing = np.random.default_rng(0).standard_normal((len(starts), 3))

    A, C = pencil.standard_matrix(), system.C.to_numpy().T
    points, weights = quadrature(A, system.discrete, 12)
    cases = [(None, pencil.solve_E(system.B), master.B, 0)]
    for X, z in (starts, master.starts.states), (starts.lincomb(mixing), master.starts.states @ mixing):
        cases += [(X, X, z, 0), (X, X, z, 1)]
    for given, X, z, power in cases:
        x, z = (A @ X.to_numpy(), master.A @ z) if power else (X.to_numpy(), z)
        full = transforms(A, C, x, points)
        errors = np.abs(full - transforms(master.A, master.C, z, points))
        distance, rounding = master.distance(given, power), 1e-11 * np.abs(full).max(axis=(0, 2))[:, None]
        assert (errors.max(axis=0) <= distance.gain + rounding).all()
        energies = np.sqrt(np.tensordot(weights, np.maximum(errors - rounding, 0) ** 2, 1))
        assert (energies <= distance.energy).all()
        if not power and tol < 1e-4:
            assert distance.gain.max() < 1e-2 * np.abs(full).max()
    assert np.isinf(master.distance(pencil.probe()).gain).all()


def test_a_distance_keeps_its_samples_in_sums_and_multiples():
    frequencies = np.array([1.0, 2.0, 4.0, 8.0])
    sampled = Distance.of_samples(frequencies, np.array([1.0, 8.0, 0.5, 0.25])[:, None, None])
    flat = Distance(np.array([[0.125]]), np.array([[1.0]]))
    omega = np.array([0.5, 1.5, 3.0, 5.0, 100.0])
    expected = 2 * np.array([1, 8, 8, 0.5, 0.25]) + 0.125
    assert np.array_equal((sampled * 2 + flat).at(omega).ravel(), expected)
    assert np.array_equal((flat + sampled * 2).at(omega, power=2).ravel(), expected * omega ** 2)
    assert np.array_equal(flat.at(omega).ravel(), np.full(5, 0.125))
    assert Distance.of_samples(frequencies, np.ones((4, 1, 1)), power=1).gain == 8

"""Structures from end to end, against modal superposition and the full model's transforms."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse.linalg as spsla
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.core import pickle
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from structures import Elastic, beam, block

import pymor_inhom as pi
from pymor_inhom._problem.problem import pose
from pymor_inhom._problem.system import build_system
from pymor_inhom.solvers import SharedADILyapunovSolverLR

A, B = 40, 4e-6
TIMES, Z0 = np.linspace(0, 0.01, 801), np.array([1.0, -0.5])


@pytest.fixture(scope='module')
def bar():
    """A structure with outputs of a position and a velocity, its model, and its response to a step from `Z0`."""
    structure = Elastic.of(block(12, 2, 1), A, B, loads=[-1], positions=[-1], velocities=[-2])
    return structure, structure.model().to_lti(), structure.response(A, B, [100.0], Z0, TIMES)


def input_error(structure, rom, shift=0.0):
    poles = np.abs(rom.poles())
    points = shift + 1j * np.append(poles, np.geomspace(poles.min() / 10, 100 * poles.max(), 12))
    full = structure.transforms(points)[:, :, :rom.dim_input]
    return np.linalg.norm(full - [rom.transfer_function.eval_tf(s) for s in points], 2, axis=(1, 2)).max()


def check_run(rom, true, T=np.inf, times=TIMES, u=100.0, sharp=None):
    """Check a step response from `Z0` against the peak error, and against the bound of this run."""
    y, running = pi.simulate(rom, times, [u], z0=Z0, return_error=True)
    error, bound = np.abs(y - true), rom.peak_error([u], Z0, T=T)
    assert (error <= running).all() and (error.max(axis=1) <= bound).all()
    if sharp:
        assert (bound <= sharp * error.max(axis=1)).all()


def test_choice_of_the_path(bar):
    structure, fom, _ = bar
    solvers = MatrixEquationSolvers(lyapunov_lr=SharedADILyapunovSolverLR())
    chosen = [build_system(pose(model, None)).is_structure
              for model in (structure.model(), structure.lti(), fom.with_(matrix_equation_solvers=solvers),
                            Elastic.of(beam(20), 2, 1e-5).model(), Elastic.of(beam(20, False), 2, 1e-5).model())]
    assert chosen == [True, True, False, False, True]


@pytest.mark.parametrize('reductor', [
    pi.ShiftBTReductor, pi.AugmentedBTReductor, pi.StablePartBTReductor,
    *(pytest.param(reductor, marks=pytest.mark.slow) for reductor in (
        pi.SplitReductor, pi.SingularPerturbationReductor, pi.AlphaBoundedBTReductor,
        lambda *problem: pi.ShiftBTReductor(*problem, alpha='norm')))])
def test_reductors(bar, reductor):
    structure, fom, true = bar
    reductor = reductor(fom, structure.X0)
    rom = reductor.reduce(10)
    shift = reductor.alpha if isinstance(reductor, pi.AlphaBoundedBTReductor) else 0.0
    assert input_error(structure, rom, shift) <= rom.error_bound.input
    check_run(rom, true, sharp=2)


@pytest.mark.slow
def test_translated(bar):
    structure, fom, true = bar
    rom = pi.TranslatedBTReductor(fom, structure.X0 @ Z0).reduce(12)
    assert (np.abs(pi.simulate(rom, TIMES, [100], z0=[1]) - true).max(axis=1) <= rom.peak_error([100], [1])).all()


def test_estimator_reconstruct_and_copies(bar, tmp_path):
    structure, fom, true = bar
    reductor = pi.ShiftBTReductor(fom, structure.X0)
    rom = reductor.reduce(24)
    masses, modes = spla.eigh(structure.M.toarray(), structure.K.toarray())
    poles, V = spla.eig(rom.A.matrix)
    s = 1j * np.geomspace(1e-2, 1e13, 10_000)[:, None]
    for x0 in (structure.X0 @ Z0, np.roll(structure.X0 @ Z0, 3)):
        q, v = (modes.T @ structure.K @ x for x in np.split(x0, 2))
        speeds = (s * masses * v - q) / (1 + B * s + (s + A) * s * masses)
        full = (speeds + q) / s @ (structure.Cp @ modes).T + speeds @ (structure.Cv @ modes).T
        start = rom.with_initial_state(x0, T=1, time_stepper=ImplicitMidpointTimeStepper(1)).initial_data
        reduced = spla.solve(V, start.as_range_array().to_numpy()).T / (s - poles) @ (rom.C.matrix @ V).T
        energy = np.sqrt(np.trapezoid((np.abs(full - reduced) ** 2).sum(axis=1), s.imag[:, 0]) / np.pi)
        assert rom.error_estimator.estimate(x0)[0] == pytest.approx(energy, rel=1e-2)
        assert 0.99 * energy <= rom.error_estimator.upper_bound(x0)[0] <= 1.1 * energy

    states = reductor.reconstruct(rom.X0).to_numpy()
    assert np.allclose(np.hstack([structure.Cp, structure.Cv]) @ states, rom.C.matrix @ rom.X0, rtol=1e-6)
    assert np.linalg.norm(states - structure.X0) <= 0.05 * np.linalg.norm(structure.X0)
    rom.save(tmp_path / 'rom.npz', states=True)
    for copy in (pi.load(tmp_path / 'rom.npz'), pickle.loads(pickle.dumps(rom))):
        check_run(copy, true)
        assert copy.error_estimator.upper_bound(x0)[0] >= 0.9 * energy


@pytest.mark.parametrize('length, b', [(12, B), pytest.param(3, 0, marks=pytest.mark.slow)])
def test_free_structure_on_a_window(length, b):
    structure = Elastic.of(block(length, 2, 1, clamped=False), 0, b, loads=[-1], positions=[-1], velocities=[-1])
    fom, true = structure.model().to_lti(), structure.response(0, b, [100.0], Z0, TIMES, rigid=6)
    tol = 1e-3 * np.abs(true).max(axis=1) * [1, 20]
    rom = pi.PeakErrorReductor(fom, structure.X0, inputs=[100], coefficients=Z0, T=0.01).reduce(tol=tol)
    assert (np.abs(pi.simulate(rom, TIMES, [100], z0=Z0) - true).max(axis=1) <= rom.peak_error()).all()
    assert (rom.peak_error() <= tol).all()
    rom = pi.TimeLimitedBTReductor(fom, structure.X0, T=0.01).reduce(20)
    error = np.linalg.norm(pi.simulate(rom, TIMES, [100], z0=Z0) - true, axis=0).max()
    assert error <= rom.error_bound(u_norm=100 * np.sqrt(0.01), z0_norm=np.linalg.norm(Z0)) < np.inf


def test_free_body_for_a_hundred_thousand_periods():
    structure = Elastic.of(block(14, 2, 1, clamped=False), 0, B, loads=[-1], positions=[-1])
    fom, times = structure.model(), np.linspace(0, 3, 20)
    true = structure.response(0, B, [1], [0, 0], times, rigid=6)
    rom = pi.PeakErrorReductor(fom, inputs=[(-1, 1)], T=3).reduce(4)
    assert np.abs(pi.simulate(rom, times, [1]) - true).max() <= rom.peak_error() <= 0.01 * true.max()


@pytest.mark.parametrize('elements', [6, 13, 150])
@pytest.mark.parametrize('reduce', [
    lambda fom: pi.ShiftBTReductor(fom).reduce(4), lambda fom: pi.PeakErrorReductor(fom, inputs=[(0, 1)]).reduce(4)])
def test_free_beam_needs_a_horizon(elements, reduce):
    with pytest.raises(pi.UnstableModelError, match='rigid-body modes.*horizon'):
        reduce(Elastic.of(beam(elements, clamped=False), 2, 1e-5).model())


def test_free_beam_without_a_window_by_the_methods_for_unstable_models():
    structure = Elastic.of(beam(12, clamped=False), 2, 1e-4)
    reductor = pi.AlphaBoundedBTReductor(structure.model())
    rom = reductor.reduce(10)
    assert 0 < reductor.alpha < 50 and input_error(structure, rom, reductor.alpha) <= rom.error_bound.input
    assert np.sum(np.abs(pi.StablePartBTReductor(structure.model()).reduce(10).poles()) < 1e-2) == 2


@pytest.mark.parametrize('ports', [{'loads': [-1], 'positions': [-1]}, {'velocities': [-2]}])
def test_lumped_masses_without_rotary_inertia(ports):
    structure = Elastic.of(beam(110, lumped=True), 2, 1e-4, **ports)
    reductor = pi.ShiftBTReductor(structure.model(), structure.X0)
    rom = reductor.reduce(tol=1e-2)
    assert input_error(structure, rom) <= rom.error_bound.input <= 1e-2 and len(reductor.hsv()) >= rom.order


def test_full_model_with_a_singular_mass_matrix_simulates():
    structure = Elastic.of(beam(8, clamped=False, lumped=True), 0, 1e-4)
    rom, times = pi.TimeLimitedBTReductor(structure.model(), T=0.1).reduce(12), np.linspace(0, 0.1, 11)
    assert np.allclose(pi.simulate(structure.model(), times, [1]), pi.simulate(rom, times, [1]), rtol=0, atol=1e-6)


def test_discrete_dampers():
    structure = Elastic.of(beam(110), 0.5, 1e-5, dampers=[100, -2])
    rom = pi.ShiftBTReductor(structure.model()).reduce(12)
    assert 0.01 * rom.error_bound.input <= input_error(structure, rom) <= rom.error_bound.input


@pytest.mark.slow
@pytest.mark.parametrize('a, T', [(A, np.inf), (0, 0.01)])
def test_mesh_with_more_resonances_than_a_master_holds(a, T):
    structure = Elastic.of(block(24, 3, 2), a, 0, loads=[-1], positions=[-1])
    structure = structure._replace(X0=np.vstack([spsla.spsolve(structure.K, structure.B)[:, None],
                                                 0 * structure.B]))
    true = structure.response(a, 0, [0.0], [1.0], TIMES)
    tol = 0.1 * np.abs(true).max()
    rom = pi.PeakErrorReductor(structure.model(), structure.X0, inputs=[0], coefficients=[(0, 1)], T=T).reduce(tol=tol)
    assert np.abs(pi.simulate(rom, TIMES, [0], z0=[1]) - true).max() <= rom.peak_error() <= tol and rom.order <= 12

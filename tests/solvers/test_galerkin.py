"""The Galerkin solver's factors, and the equations that it leaves to ADI."""

import pickle

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from networks import network
from pymor.solvers.matrix_equations.equations import LyapunovEquation

import pymor_inhom as pi
from pymor_inhom._base.arrays import frobenius
from pymor_inhom.examples import convection_diffusion, heat
from pymor_inhom.solvers import GalerkinLyapunovSolverLR


def gramian(A, E, B):
    rates, modes = spla.eigh(-A.toarray(), None if E is None else E.toarray())
    b = modes.T @ B
    return modes @ (b @ b.T / np.add.outer(rates, rates)) @ modes.T


@pytest.mark.parametrize('seed, decades, mass', [(0, 0, False), (1, 2, True)])
def test_factor_of_a_network(seed, decades, mass):
    A, E, B, _, _ = network(seed, decades=decades, mass=mass)
    Z = GalerkinLyapunovSolverLR().solve(LyapunovEquation.from_matrices(A, E, B)).to_numpy()
    expected = gramian(A, E, B)
    assert np.linalg.norm(Z @ Z.T - expected) < 1e-9 * np.linalg.norm(expected)


@pytest.mark.parametrize('B', [np.zeros((30, 2)), np.ones((30, 3)), np.eye(30), np.eye(30)[:, :2] * [1e-100, 1e100]],
                         ids=['zero', 'repeated', 'full', 'extreme'])
def test_degenerate_right_hand_sides(B):
    A = sps.csr_array(sps.diags_array(-np.repeat([1.0, 20.0, 400.0], 10)))
    Z = GalerkinLyapunovSolverLR().solve(LyapunovEquation.from_matrices(A, None, B)).to_numpy()
    expected = gramian(A, None, B)
    np.testing.assert_allclose(Z @ Z.T, expected, atol=1e-12 * expected.max())


def test_other_equations_go_to_adi():
    A, B, *_ = convection_diffusion(12, 2, convection=30)[0].to_matrices()
    Z = GalerkinLyapunovSolverLR().solve(LyapunovEquation.from_matrices(A, None, B)).to_numpy()
    np.testing.assert_allclose(Z @ Z.T, spla.solve_continuous_lyapunov(A.toarray(), -B @ B.T), atol=1e-8)


@pytest.mark.parametrize('where', ['A', 'E'])
def test_indefinite_matrix_with_a_definite_diagonal_is_unstable(where):
    A, B, *_ = heat(12)[0].to_matrices()
    indefinite, identity = np.array([[1.0, 2.0], [2.0, 1.0]]), np.eye(2)
    A = sps.block_diag([A, -300 * (indefinite if where == 'A' else identity)], format='csr')
    E = sps.block_diag([sps.eye_array(144), indefinite if where == 'E' else identity], format='csr')
    with pytest.raises(pi.UnstableModelError):
        GalerkinLyapunovSolverLR().solve(LyapunovEquation.from_matrices(A, E, np.vstack([B, np.zeros((2, 2))])))


def test_matrix_changed_in_place_is_solved_again():
    A, _, B, _, _ = network(0, n=100, decades=1)
    solver, equation = GalerkinLyapunovSolverLR(), LyapunovEquation.from_matrices(A, None, B)
    before = frobenius(solver.solve(equation))
    equation.A.matrix.data *= 4
    assert frobenius(solver.solve(equation)) == pytest.approx(before / 2)
    assert frobenius(pickle.loads(pickle.dumps(solver)).solve(equation)) == pytest.approx(before / 2)

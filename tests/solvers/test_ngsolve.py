"""A model with `dirichlet=` through pyMOR's binding, whose solver works on the free unknowns alone."""

import numpy as np
import pytest
import scipy.sparse as sps
from methods import ALL, assert_same
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorFunctional, VectorOperator

import pymor_inhom as pi

ngs = pytest.importorskip('ngsolve')


@pytest.fixture(scope='module', params=[False, True], ids=['whole', 'half'])
def models(request):
    """Return the heat equation as NGSolve gives it, and with its boundary eliminated, each with a start."""
    from netgen.geom2d import unit_square
    from pymor.bindings.ngsolve import NGSolveMatrixOperator, NGSolveVectorSpace

    elements = ngs.H1(ngs.Mesh(unit_square.GenerateMesh(maxh=0.2)), order=2, dirichlet='left|top')
    (u, v), space, free = elements.TnT(), NGSolveVectorSpace(elements), np.array(list(elements.FreeDofs()))

    def matrices(**storage):
        forms = ngs.grad(u) * ngs.grad(v), u * v
        return [ngs.BilinearForm(form * ngs.dx, **storage).Assemble().mat for form in forms]

    b, c = (ngs.LinearForm(weight * v * ngs.dx).Assemble().vec.FV().NumPy().copy() for weight in (1, ngs.x))
    start = ngs.GridFunction(elements)
    start.Set(ngs.x * (1 - ngs.y))
    x0 = start.vec.FV().NumPy() * free
    load, sensor, state = (space.from_numpy(vector[:, None]) for vector in (b, c, x0))
    stiffness, mass = (NGSolveMatrixOperator(matrix, space, space)
                       for matrix in matrices(symmetric=request.param, symmetric_storage=request.param))
    given = InstationaryModel(1.0, state, stiffness, VectorOperator(load), mass, ImplicitEulerTimeStepper(10),
                              output_functional=VectorFunctional(sensor))
    K, M = (sps.csr_array(tuple(np.array(part) for part in matrix.CSR()))[free][:, free] for matrix in matrices())
    eliminated = LTIModel.from_matrices(-K, b[free, None], c[None, free], E=M, T=1.0, initial_data=x0[free],
                                        time_stepper=given.time_stepper)
    return (given, state), (eliminated, x0[free])


@pytest.mark.parametrize('name', ALL)
def test_same_model_as_with_the_boundary_eliminated(models, name):
    found, wanted = (ALL[name](*pair).reduce(3) for pair in models)
    assert_same(found, wanted, tol=1e-4)


def test_feedback_through_the_outputs(models):
    def closed(model, x0):
        lti = pi.as_lti(model)
        return pi.ShiftBTReductor(LTIModel(lti.A - 50 * (lti.B @ lti.C), lti.B, lti.C, E=lti.E), x0).reduce(3)

    assert_same(*(closed(*pair) for pair in models), tol=1e-4)


def test_own_solver_is_refused_for_the_dirichlet_unknowns(models):
    lti = pi.as_lti(models[0][0])
    with pytest.raises(pi.BackendError, match='Dirichlet unknowns.*NGSolveLinearSolver'):
        pi.ShiftBTReductor(lti.with_(shifted_system_solver=lti.E.solver)).reduce(3)


def test_output_and_peak_error(models):
    (given, _), (eliminated, _) = models
    rom = pi.ShiftBTReductor(given).reduce(6)
    np.testing.assert_allclose(rom.output(), eliminated.output(input=[1]), atol=1e-7)
    assert rom.peak_error([(0, 1)]) == pytest.approx(pi.ShiftBTReductor(eliminated).reduce(6).peak_error([(0, 1)]),
                                                     rel=0.05)

"""Bounds over a box of parameters, against modal solutions of the full model."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sps
from plates import FILMS, H0, H1, RANGES, Plate, affine, formula, true_peak
from pymor.analyticalproblems.elliptic import StationaryProblem
from pymor.analyticalproblems.functions import ConstantFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.discretizers.builtin import discretize_instationary_cg
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_inhom import PeakErrorReductor, as_lti
from pymor_inhom._compressors.box.compressor import BoxCompressor
from pymor_inhom._peak.box import master_at
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._problem.parametric.box import Box
from pymor_inhom._problem.parametric.coefficients import StretchedBox
from pymor_inhom._problem.parametric.symmetric import symmetric_model
from pymor_inhom.reductors._peak.subspace_fit import SubspaceFit

slow = pytest.mark.slow
PLATE = Plate()
LEFT, RIGHT = PLATE.stiffnesses
K, C = ProjectionParameterFunctional('k'), ProjectionParameterFunctional('c')


def values(box, count=3):
    """Yield corners, and seeded random values."""
    low, high, rng = box.low.to_numpy(), box.high.to_numpy(), np.random.default_rng(1)
    for shares in [*rng.permutation(list(product((0, 1), repeat=len(low))))[:4], *rng.random((count, len(low))) ** 3]:
        yield dict(box.parameters.parse(low * (1 - shares) + high * shares))


def check(fom, X0, parameters, tol, ranges=RANGES, T=None):
    rom = PeakErrorReductor(fom, X0, parameters=parameters, T=T, **ranges).reduce(tol=tol)
    assert (rom.peak_error() <= tol).all()
    for mu in values(rom.certificate.box):
        bound = rom.peak_error(mu=mu)
        true = true_peak(as_lti(fom), X0, rom.at(mu), rom.X0, mu, **ranges, T=T or 1e6)
        assert (true <= bound).all() and (bound <= rom.peak_error()).all()
        assert (bound <= 1.05 * true + 0.07 * np.array(tol)).all()
    return rom


@pytest.mark.slow
def test_every_matrix_varies():
    fom = PLATE.model(h=(H0, 1.0), E=affine((1.0, PLATE.masses[0]), (C, PLATE.masses[1])),
                      C=affine((1.0, PLATE.C), (formula('c[0] * h[1]'), 0.01 * PLATE.C[::-1])),
                      D=affine((H1, np.ones((3, 2)))))
    check(fom, PLATE.ones, {'h': (0.1, 10), 'c': (0.2, 5)}, [0.5, 0.5, 0.1])


@slow
@pytest.mark.parametrize(('conduction', 'k'), [
    ([(K, LEFT), (1.0, RIGHT)], (0.01, 100)),
    ([(1.0, PLATE.K), (K, LEFT - RIGHT)], (-0.9, 0.9)),
    ([(1.0, PLATE.K), (K, -LEFT)], (-5, 0.5)),
    ([(formula('0.1 + sin(k[0])**2'), LEFT), (formula('1 / k[0]'), RIGHT)], (1, 5))],
    ids=['conductivity', 'indefinite term', 'negative range', 'not monotone'])
def test_conductivities(conduction, k):
    check(PLATE.model(h=(3.0, 0.1), conduction=conduction), PLATE.ones, {'k': k}, 0.1)


@slow
def test_badly_scaled_states():
    scale = 10 ** np.random.default_rng(0).uniform(-6, 6, len(PLATE.ones))
    fom = PLATE.model(scale=scale)
    rom = PeakErrorReductor(fom, 1 / scale, parameters=FILMS, **RANGES).reduce(tol=1)
    for mu in values(rom.certificate.box):
        assert (true_peak(PLATE.model(), PLATE.ones, rom.at(mu), rom.X0, mu, **RANGES) <= rom.peak_error(mu=mu)).all()
    assert rom.order < 12


@slow
def test_stiff_model():
    fom = PLATE.model(E=NumpyMatrixOperator(PLATE.masses[0] + 1e-6 * PLATE.masses[1]))
    check(fom, PLATE.ones, {'h': [(1, 10), 1]}, 0.5)


@slow
def test_several_starts():
    X0 = np.column_stack([PLATE.ones, np.linspace(0, 1, 81), np.random.default_rng(0).random(81)])
    check(PLATE.model(), X0, {'h': (1, 10)}, 0.2, RANGES | {'coefficients': [300, (-20, 20), (0, 1)]})


@slow
def test_insulated_body_on_a_window():
    rom = check(PLATE.model(), PLATE.ones, {'h': (0, 10)}, 0.5, T=3.0)
    with pytest.raises(ValueError, match='finite horizon'):
        rom.peak_error(T=np.inf)


@slow
def test_unstable_model_on_a_window():
    check(PLATE.model(h=(H0, H1)), PLATE.ones, {'h': [(-1, 2), (0, 1)]}, 1.0, T=2.0)


@pytest.mark.parametrize(('wall', 'start'), [pytest.param(0.0, 0.0, marks=slow), (2.0, 0.5)])
def test_thermal_block(wall, start):
    block = thermal_block_problem((2, 1))
    problem = StationaryProblem(block.domain, block.rhs, block.diffusion, dirichlet_data=ConstantFunction(wall, 2),
                                outputs=[('l2', ConstantFunction(1.0, 2))])
    fom, _ = discretize_instationary_cg(InstationaryProblem(problem, ConstantFunction(start, 2), T=1.0), diameter=1 / 6,
                                        nt=200)
    rom = PeakErrorReductor(fom, parameters={'diffusion': (0.1, 1)}, inputs=[1]).reduce(tol=1e-4)
    assert rom.parameters == fom.parameters and rom.order < 20
    for mu in values(rom.certificate.box, 1):
        X0 = np.full((fom.order, rom.X0.shape[1]), start)
        true = true_peak(as_lti(fom), X0, rom.at(mu), rom.X0, mu, [1], [1] * X0.shape[1])
        assert true <= rom.peak_error(mu=mu) <= rom.peak_error() <= 1e-4
    assert np.abs(rom.output(mu=mu) - fom.output(mu=mu)).max() <= 1e-4


@pytest.mark.parametrize('tol', [pytest.param(0.01, marks=slow), 30])
def test_distance_of_the_master_is_a_bound(tol):
    plate = Plate(12)
    fom = plate.model()
    rom = PeakErrorReductor(fom, plate.ones, parameters=FILMS, **RANGES).reduce(1, tol=tol)
    master = rom.certificate.reference.master
    for mu in values(rom.certificate.box, 1):
        at = master_at(master, Mu(mu))
        model = LTIModel.from_matrices(at.A, at.B, at.C)
        for unit, distance in zip(np.eye(3), np.hstack([at.input_distance, at.initial_distance]).T, strict=True):
            ranges = [(-size, size) for size in unit]
            assert (true_peak(fom, plate.ones, model, at.X0, mu, ranges[:2], ranges[2:]) <= distance).all()


@slow
def test_order_without_a_tolerance():
    fom, mu = PLATE.model(), {'h': [2, 1]}
    rom = PeakErrorReductor(fom, PLATE.ones, parameters={'h': (1, 3)}, **RANGES).reduce(4)
    true = true_peak(fom, PLATE.ones, rom.at(mu), rom.X0, mu, **RANGES)
    assert rom.order == 4 and (true <= rom.peak_error(mu=mu)).all() and rom.peak_error(mu=mu).max() < 1.2 * true.max()


@pytest.mark.parametrize(('inputs', 'X0'), [(1, None), (0, np.ones(2)), (1, np.ones(2))])
def test_model_of_two_states(inputs, X0):
    fom = LTIModel(affine((1.0, np.array([[-2.0, 1], [1, -1]])), (K, -np.eye(2))),
                   NumpyMatrixOperator(np.eye(2, inputs)), NumpyMatrixOperator(np.eye(1, 2, 1)))
    ranges = {'inputs': [(0, 1)] * inputs, 'coefficients': [] if X0 is None else [(0, 1)]}
    reductor = PeakErrorReductor(fom, X0, parameters={'k': (0, 1)}, **ranges)
    assert reductor.reduce(tol=1e-8).order == reductor.reduce(5).order == 2
    with pytest.raises(ValueError, match='out of reach'):
        reductor.reduce(tol=1e-18)


@slow
@pytest.mark.parametrize('copies', [1, 30], ids=['few outputs', 'more outputs than times'])
def test_gradient_of_the_fit(copies):
    C = affine((1.0, np.tile(PLATE.C, (copies, 1))))
    fom = PLATE.model(E=affine((1.0, PLATE.masses[0]), (H0, PLATE.masses[1])), C=C)
    scales = np.linspace(1, 2, 3 * copies)
    box, X0 = Box(Mu(h=[1.0, 1.0]), Mu(h=[3.0, 3.0])), np.column_stack([PLATE.ones, PLATE.heater])
    box = StretchedBox(box, [])
    compressor = BoxCompressor(symmetric_model(fom, Mu(), X0)[0], box, 2.0, np.ones(4), scales)
    master = compressor.refine(1e-2).master
    ranges = Ranges(np.zeros(2), np.ones(2))
    fit = SubspaceFit(master, 2.0, [box.at((0, 1)), box.at((1, 0.5))], box.box.centre, ranges, ranges, scales)
    rng = np.random.default_rng(0)
    V, direction = np.eye(len(fit.basis), 4), rng.normal(size=(len(fit.basis), 4))
    difference = (fit.evaluate(V + 1e-8 * direction)[1] - fit.evaluate(V - 1e-8 * direction)[1]) / 2e-8
    assert np.vdot(fit.evaluate(V)[2], direction) == pytest.approx(difference, rel=1e-3)


@slow
def test_hot_start_on_a_penalised_edge():
    edge = sps.diags_array(1e7 * (np.arange(25) < 5))
    plate = Plate(4)
    check(plate.model(h=(H0, 0.1), conduction=[(1.0, plate.K + edge)]), plate.ones, {'h': [(1, 10), 1]}, 0.5)

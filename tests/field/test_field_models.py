"""What a model with a field can do, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sps
from constrained import heat_with_boundary, taylor_hood_flow
from opaque import opaque
from plates import FILMS, Plate, responses
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.analyticalproblems.functions import ConstantFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.discretizers.builtin import discretize_instationary_cg
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from reference import worst_case

import pymor_inhom as pi
from pymor_inhom import examples
from pymor_inhom.errors import BackendError, TooLargeError, UnstableModelError

RANGES = {'inputs': [(0, 50), (290, 310)], 'coefficients': [(290, 350)]}
TIMES = np.append(0, np.geomspace(1e-7, 1e3, 500))
TIMING = {'T': 1, 'time_stepper': ImplicitMidpointTimeStepper(10)}


def all_nodes(fom, X0, mu=None, times=TIMES):
    """Return the state's responses to unit steps and to the starts."""
    whole = LTIModel(fom.A, fom.B, NumpyMatrixOperator(np.eye(fom.order)), E=fom.E)
    return np.concatenate(responses(whole, fom.parameters.parse(mu), X0, times), axis=2)


def true_error(fom, X0, rom, ranges=RANGES, mu=None, times=TIMES):
    m = rom.dim_input
    runs = [pi.simulate(rom, times, unit[:m], z0=unit[m:], mu=mu, return_field=True)[1]
            for unit in np.eye(m + X0.shape[1])]
    return worst_case(all_nodes(fom, X0, mu, times) - np.transpose(runs, (2, 1, 0)), **ranges).max(axis=0)


@pytest.fixture(scope='module', params=[8, pytest.param(32, marks=pytest.mark.slow)], ids=['small', 'large'])
def plate(request):
    fom = Plate(request.param).model((3.0, 0.5))
    return fom, np.ones((fom.order, 1))


@pytest.fixture(scope='module')
def rom(plate):
    return pi.PeakErrorReductor(*plate, **RANGES).reduce(tol=0.02, field_tol=0.2)


def test_both_tolerances_hold(plate, rom):
    fom, X0 = plate
    assert rom.peak_error().max() <= 0.02 and rom.field_error().max() <= 0.2
    y, error, field = pi.simulate(rom, TIMES, [50, 290], z0=[350], return_error=True, return_field=True)
    states = (all_nodes(fom, X0) @ [50, 290, 350]).T
    assert (np.abs(fom.C.matrix @ states - y) <= error).all() and error.max() <= 0.02
    assert (np.abs(states - field).max(axis=1) <= rom.field_error()).all()
    np.testing.assert_allclose(fom.C.matrix @ field, y, rtol=1e-11)


def test_other_ranges_and_a_window(plate, rom):
    ranges = {'inputs': [(-200, 200), 0], 'coefficients': [(0, 1)]}
    times = TIMES[TIMES <= 1e-3]
    true, bound = true_error(*plate, rom, ranges, times=times), rom.field_error(**ranges, T=times[-1])
    assert (true <= bound).all() and bound.max() <= 1.2 * true.max()


def test_the_stepper_has_the_present_field(rom):
    stepper = rom.stepper(0.01, z0=[330])
    _, field = pi.simulate(rom, [0, 0.01], [40, 300], z0=[330], return_field=True)
    np.testing.assert_allclose(stepper.field(), field[:, 0], rtol=1e-11)
    stepper.step([40, 300])
    np.testing.assert_allclose(stepper.field(), field[:, 1], rtol=1e-11)


def test_dirichlet_values_follow_the_last_input():
    model = heat_with_boundary('enforce')
    rom = pi.PeakErrorReductor(model.model(), inputs=[(0, 1)] * 2).reduce(field_tol=1e-3)
    stepper, on_boundary = rom.stepper(1e-3), model.E.diagonal() == 0
    stepper.step([1, 0.5])
    np.testing.assert_allclose(stepper.field()[on_boundary], 0.5 * model.B[on_boundary, 1], atol=1e-12)


@pytest.mark.parametrize('projection', ['bfsr', 'biorth'])
def test_other_projections_give_the_same_field(plate, rom, projection):
    reductor = pi.PeakErrorReductor(*plate, **RANGES)
    other = reductor.reduce(None, 0.02, projection, field_tol=0.2)
    fields = [pi.simulate(model, [0, 0.1], [50, 300], z0=[320], return_field=True)[1] for model in (rom, other)]
    np.testing.assert_allclose(*fields, rtol=1e-9)
    start = reductor.reconstruct(other.solution_space.from_numpy(320 * other.X0)).to_numpy()
    np.testing.assert_allclose(start[:, 0], fields[0][:, 0], rtol=1e-9)


@pytest.mark.parametrize('is_own', [True, False], ids=['reduced for it', 'given later'])
def test_a_start_outside_X0(plate, rom, is_own, tmp_path):
    fom, X0 = plate
    x0 = 300 + 20 * np.linspace(0, 1, fom.order)[:, None] ** 2
    if is_own:
        started = fom.with_(initial_data=fom.solution_space.from_numpy(x0), **TIMING)
        model = pi.PeakErrorReductor(started, X0, inputs=[50, 300]).reduce(field_tol=0.2)
        bound = model.field_error()
        assert bound.max() <= 0.2
    else:
        model = rom.with_initial_state(x0, **TIMING)
        model = model.with_(certificate=replace(model.certificate, coefficients=None))  # so that its start counts
        bound = model.field_error(inputs=[50, 300])
    _, field = pi.simulate(model, TIMES, [50, 300], return_field=True)
    true = np.abs((all_nodes(fom, x0) @ [50, 300, 1]).T - field).max(axis=1)
    assert (true <= bound).all() and bound.max() <= 1.1 * true.max() + 0.02
    model.save(tmp_path / 'rom.npz')
    np.testing.assert_allclose(pi.load(tmp_path / 'rom.npz').field_error(inputs=[50, 300]), bound, rtol=1e-6)


def test_the_estimator_and_its_saved_maps(plate, rom, tmp_path):
    fom, _ = plate
    x0 = np.linspace(0, 1, fom.order)
    expected = pi.InitialConditionErrorEstimator(fom, rom).estimate(x0)
    rom.save(tmp_path / 'rom.npz', states=True)
    for model in rom, pi.load(tmp_path / 'rom.npz'):
        np.testing.assert_allclose(model.error_estimator.estimate(x0), expected, rtol=1e-4)


def test_an_order_limits_the_search(plate):
    rom = pi.PeakErrorReductor(*plate, **RANGES).reduce(3, field_tol=1e-3)
    true = true_error(*plate, rom)
    assert rom.order <= 3 and (true <= rom.field_error()).all() and rom.field_error().max() <= 1.1 * true.max()


def test_a_model_without_a_field_says_what_to_do(plate, rom):
    for model in pi.PeakErrorReductor(*plate, **RANGES).reduce(tol=1), rom.with_(B=2 * rom.B):
        for call in (model.field_error, model.stepper(1.0).field,
                     lambda model=model: pi.simulate(model, [0, 1], return_field=True)):
            with pytest.raises(ValueError, match='field_tol'):
                call()


@pytest.mark.parametrize('field_tol', [0, -1, np.nan, np.inf, [0.1, 0.2], 'hot'])
def test_bad_tolerances(field_tol):
    with pytest.raises((TypeError, ValueError), match='field_tol'):
        pi.PeakErrorReductor(Plate(2).model((1.0, 1.0)), inputs=RANGES['inputs']).reduce(field_tol=field_tol)


@pytest.mark.slow
def test_a_tolerance_out_of_reach_names_one_within_it(plate):
    reductor = pi.PeakErrorReductor(*plate, **RANGES)
    with pytest.raises(ValueError, match='field_tol = 1e-13 is out of reach.* for the field') as refusal:
        reductor.reduce(field_tol=1e-13)
    offered = float(str(refusal.value).partition('supports ')[2].split()[0])
    assert offered < 1e-3 and reductor.reduce(field_tol=offered).field_error().max() <= offered


@pytest.mark.parametrize('compressed', [True, False])
@pytest.mark.parametrize('convection', [0, 0.2])
@pytest.mark.parametrize(('load', 'inputs'), [(0, [(0, 1)]), (1, [0]), (None, None)], ids=['B', 'range', 'no input'])
def test_a_model_that_nothing_moves(compressed, convection, load, inputs, monkeypatch):
    if compressed:
        monkeypatch.setattr('pymor_inhom.solvers._lyapunov.dense.mat_eqn_sparse_min_size', lambda: 0)
    mesh = Plate(8)
    skew = sps.eye_array(81, k=1) - sps.eye_array(81, k=-1)
    B = np.zeros((81, 0)) if load is None else load * mesh.heater[:, None]
    fom = LTIModel.from_matrices(sps.csc_array(convection * skew - mesh.K - mesh.films[0]), B, mesh.C, None, mesh.M)
    rom = pi.PeakErrorReductor(fom, inputs=inputs).reduce(field_tol=1e-3)
    assert rom.order == 1 and rom.field_error().max() <= 1e-3 and not rom.stepper(1.0).field().any()


@pytest.mark.filterwarnings('ignore::RuntimeWarning')
@pytest.mark.parametrize('r', [None, 3])
def test_a_window_beyond_the_range_of_numbers(r, monkeypatch):
    monkeypatch.setattr('pymor_inhom.solvers._lyapunov.dense.mat_eqn_sparse_min_size', lambda: 0)
    mesh = Plate(8)
    fom = mesh.model((1.0, 0.0), conduction=[(1.0, mesh.K), (-10.0, mesh.M)])
    with pytest.raises(ValueError, match='shorter horizon'):
        pi.PeakErrorReductor(fom, mesh.ones, T=100, **RANGES).reduce(r, field_tol=1)


def test_models_that_have_no_bounded_field():
    with pytest.raises(BackendError, match='field_tol needs'):
        fom, X0 = opaque(*examples.heat(5))
        pi.PeakErrorReductor(fom, X0, inputs=[1] * fom.dim_input, coefficients=[1] * len(X0)).reduce(field_tol=1)
    with pytest.raises(UnstableModelError, match='horizon'):
        pi.PeakErrorReductor(Plate(4).model((0.0, 0.0)), inputs=RANGES['inputs']).reduce(field_tol=1)
    flow = taylor_hood_flow(1)
    with pytest.raises(ValueError, match='derivative of an input'):
        pi.PeakErrorReductor(flow.model(), inputs=[(0, 1)] * 2).reduce(field_tol=1)
    with pytest.raises(ValueError, match='penalty holds'):
        pi.PeakErrorReductor(heat_with_boundary('penalize').model(), inputs=[(0, 1)] * 2).reduce(field_tol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize('T', [None, 1.0])
def test_a_very_stiff_model_takes_the_compressor_of_a_box(T, tmp_path, monkeypatch):
    monkeypatch.setattr('pymor_inhom.reductors._peak.fixed._ranking', None)
    mesh = Plate(32)
    E = NumpyMatrixOperator(sps.csc_array(mesh.masses[0] + 1e-5 * mesh.masses[1]))
    fom, X0 = mesh.model((3.0, 0.5), E=E), mesh.ones[:, None]
    pi.PeakErrorReductor(fom, X0, T=T, **RANGES).reduce(field_tol=0.5).save(tmp_path / 'rom.npz')
    rom, times = pi.load(tmp_path / 'rom.npz'), np.append(0, np.geomspace(1e-14, T or 1e3, 700))
    true, bound = true_error(fom, X0, rom, times=times), rom.field_error()
    assert not rom.parametric and (true <= bound).all() and bound.max() <= min(0.5, true.max() + 0.05)


def test_too_many_ports_are_refused_at_once(limits):
    fom, _ = examples.heat(40)
    ports = np.eye(fom.order, 9)
    fom = LTIModel.from_matrices(fom.A.matrix, ports, ports.T)
    limits('max_dense_size.value', 1000)
    limits('max_ports.value', 8)
    with pytest.raises(TooLargeError, match='9 outputs and 9 inputs.*max_ports'):
        pi.ShiftBTReductor(fom).reduce(4)
    one_output = fom.with_(C=NumpyMatrixOperator(ports.T[:1]), D=None)
    assert pi.ShiftBTReductor(one_output).reduce(4).order == 4
    with pytest.raises(TooLargeError, match='limit of 4 for a field'):
        pi.PeakErrorReductor(one_output, inputs=[(0, 1)] * 9).reduce(field_tol=1)


@pytest.mark.slow
@pytest.mark.parametrize('sparse', [True, False], ids=['as a readout', 'with a Gramian'])
def test_every_node_as_an_output(sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr('pymor_inhom._problem.field._MOST_DENSE_ENTRIES', 0)
    fom = Plate(32).model((3.0, 0.5))
    X0, used = np.ones((fom.order, 1)), np.arange(0, fom.order, 1 if sparse else 21)
    units = np.geomspace(1, 100, len(used))
    C = sps.diags_array(units) @ sps.eye_array(fom.order, format='csr')[used]
    wide = fom.with_(C=NumpyMatrixOperator(C), D=NumpyMatrixOperator(np.ones((len(used), 2))))
    reductor = pi.PeakErrorReductor(wide, X0, **RANGES)
    for rom in reductor.reduce(tol=0.1 * units), reductor.reduce(8):
        full = units[:, None] * all_nodes(fom, X0)[:, used] + [1, 1, 0]
        reduced = np.concatenate(responses(rom, None, rom.X0, TIMES), axis=2)
        true, bound = worst_case(full - reduced, **RANGES).max(axis=0), rom.peak_error()
        assert rom.order <= 14 and (true <= bound).all() and (bound / units).max() <= 1.1 * (true / units).max()


@pytest.mark.slow
@pytest.mark.parametrize(('films', 'T'), [(FILMS, None), ({'h': [(0, 30), (0, 1)]}, 2.0)], ids=['all time', 'window'])
def test_box(films, T, tmp_path):
    fom = Plate(8).model()
    X0, times = np.ones((fom.order, 1)), TIMES if T is None else np.append(TIMES[TIMES < T], T)
    reductor = pi.PeakErrorReductor(fom, X0, parameters=films, T=T, **RANGES)
    reductor.reduce(tol=0.1, field_tol=0.5).save(tmp_path / 'rom.npz')
    rom = pi.load(tmp_path / 'rom.npz')
    assert rom.peak_error().max() <= 0.1 and rom.field_error().max() <= 0.5
    low, high = np.transpose(films['h'])
    errors = []
    for share in [[0, 0], [0, 1], [1, 0], [1, 1], *np.random.default_rng(0).random((6, 2)) ** 3]:
        mu = {'h': low + share * (high - low)}
        errors.append(true_error(fom, X0, rom, mu=mu, times=times))
        bound = rom.field_error(mu=mu)
        assert (errors[-1] <= bound).all() and bound.max() <= min(rom.field_error().max(), errors[-1].max() + 0.05)
    assert np.max(errors) >= 0.7 * rom.field_error().max()
    doubled = {name: 2 * np.array(ranges) for name, ranges in RANGES.items()}
    np.testing.assert_allclose(rom.field_error(**doubled), 2 * rom.field_error(), rtol=0.03)


@pytest.mark.slow
def test_box_with_dirichlet_nodes():
    stationary = thermal_block_problem((2, 1)).with_(dirichlet_data=ConstantFunction(2.0, 2))
    problem = InstationaryProblem(stationary.with_(outputs=[('l2', ConstantFunction(1.0, 2))]),
                                  initial_data=ConstantFunction(0.5, 2), T=1)
    fom = pi.as_lti(discretize_instationary_cg(problem, diameter=0.25, nt=10)[0])
    X0, ranges = np.ones((fom.order, 1)), {'inputs': [(0, 1)] * fom.dim_input, 'coefficients': [(0, 1)]}
    rom = pi.PeakErrorReductor(fom, X0, parameters={'diffusion': (0.1, 1)}, **ranges).reduce(field_tol=0.01)
    for diffusion in [0.1, 1], [0.3, 0.2], [1, 1]:
        mu = {'diffusion': diffusion}
        true, bound = true_error(fom, X0, rom, ranges, mu), rom.field_error(mu=mu)
        assert (true <= bound + 1e-12).all() and bound.max() <= min(0.01, true.max() + 1e-3)

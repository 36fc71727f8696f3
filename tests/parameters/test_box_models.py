"""What a user does with a parametric reduced model, and what the reductor refuses."""

from copy import copy

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from plates import H0, H1, RANGES, Plate, affine, formula
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import log_levels
from pymor.core.pickle import dumps, loads
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockColumnOperator
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.functionals import (
    GenericParameterFunctional,
    ProjectionParameterFunctional,
)

from pymor_inhom import BackendError, PeakErrorReductor, ShiftBTReductor, UnstableModelError, load, simulate

PLATE, TINY = Plate(4), Plate(2)
K, MU = ProjectionParameterFunctional('k'), {'h': [4, 2]}
TIMING = {'T': 2.0, 'time_stepper': ImplicitEulerTimeStepper(20)}


def reduce(fom, parameters, X0=TINY.ones, **options):
    return PeakErrorReductor(fom, X0, parameters=parameters, **(RANGES | options)).reduce(fom.order)


@pytest.fixture(scope='module')
def reduction():
    fom = PLATE.model(E=affine((1.0, PLATE.M), (formula('0.1 * h[1]'), PLATE.masses[0])))
    reductor = PeakErrorReductor(fom, PLATE.ones, parameters={'h': [(1, 10), (1, 3)]}, **RANGES)
    return fom, reductor, reductor.reduce(tol=0.5).with_channels(inputs=['power [W]', 'air [K]'])


def test_pymor_takes_it_as_a_parametric_model(reduction):
    fom, reductor, rom = reduction
    mu, x0 = fom.parameters.parse(MU), fom.solution_space.from_numpy(330 * PLATE.ones[:, None])
    fom = fom.with_(initial_data=x0, E=fom.E.assemble(mu), **TIMING)
    hot = rom.with_initial_coefficients([330], **TIMING)
    assert rom.parameters == fom.parameters and rom.at(MU).channels == rom.channels
    assert np.abs(hot.output(mu=[4, 2], input=[5, 300]) - fom.output(mu=mu, input=[5, 300])).max() <= 0.5
    assert np.array_equal(hot.output(mu=mu, input=[5, 300]), hot.at(mu).output(input=[5, 300]))
    states = reductor.reconstruct(hot.solve(mu=mu, input=[5, 300]))
    assert np.allclose(fom.C.apply(states).to_numpy(), hot.output(mu=mu, input=[5, 300]))
    assert np.allclose(rom.with_initial_state(x0, **TIMING).initial_data.as_vector().to_numpy(), 330 * rom.X0)
    gains = [model.transfer_function.eval_tf(0, mu=mu) @ [5, 300] for model in (fom, rom)]
    assert (np.abs(gains[0] - gains[1]) <= rom.peak_error(mu=mu)).all()


@pytest.mark.parametrize('u', [[0, 0], '[2 * t[0], 300]'])
def test_running_estimate(reduction, u):
    fom, _, rom = reduction
    hot, times = rom.with_initial_coefficients([330], **TIMING), np.linspace(0, 2, 2001)
    errors = simulate(hot, times, u, mu=MU) - simulate(fom, times, u, x0=330 * PLATE.ones, mu=MU)
    true = np.sqrt(np.trapezoid((errors ** 2).sum(axis=0), times))
    assert true <= hot.estimate_output_error(MU, input=u)[0, -1] <= 2 * true


def test_simulation_with_its_error(reduction):
    fom, _, rom = reduction
    times, u = np.linspace(0, 3, 31), lambda t: [5 * np.sin(t) ** 2, 295]
    y, bound = simulate(rom, times, u, z0=[340], mu=MU, return_error=True)
    assert (np.abs(y - simulate(fom, times, u, x0=340 * PLATE.ones, mu=MU)) <= bound).all() and bound.max() <= 0.5


@pytest.mark.parametrize('ask', [
    lambda rom, mu: rom.at(mu), lambda rom, mu: rom.peak_error(mu=mu), lambda rom, mu: rom.stepper(1, mu=mu),
    lambda rom, mu: simulate(rom, [1], mu=mu), lambda rom, mu: rom.poles(mu=mu),
    lambda rom, mu: rom.transfer_function.eval_tf(0, mu=mu),
    lambda rom, mu: rom.with_initial_coefficients([1], **TIMING).output(mu=mu, input=[0, 0])])
@pytest.mark.parametrize('h', [11, np.nan])
def test_values_outside_the_box_are_refused(reduction, ask, h):
    rom = reduction[2]
    with pytest.raises(ValueError, match=r'h\[0\].*\[1, 10\]'):
        ask(rom, rom.parameters.parse([h, 2]))


def test_a_model_at_one_value_stays_there(reduction):
    model = reduction[2].at(MU)
    assert not model.parametric and model.at(MU) is model
    with pytest.raises(ValueError, match='no other value'):
        model.peak_error(mu={'h': [5, 2]})
    with pytest.raises(ValueError, match='mu'):
        reduction[2].at(None)


def test_stepper_follows_the_parameter(reduction):
    fom, _, rom = reduction
    stepper, x, h = rom.stepper(0.3, z0=[340], mu={'h': [1, 1]}), 340 * PLATE.ones, [1, 1]
    named = {'h': h}
    for value, given in (([1, 1], None), ([10, 1], named), ([2, 3], named), ([2, 3], None), ([5, 2], h)):
        h[:] = value  # in place, as a control loop might
        A, B, C, _, E = fom.to_matrices(format='dense', mu=fom.parameters.parse(h))
        rest = -np.linalg.solve(A, B @ [4, 300])
        x = rest + spla.expm(0.3 * np.linalg.solve(E, A)) @ (x - rest)
        assert np.abs(stepper.step([4, 300], mu=given) - C @ x).max() <= 0.5
    untouched = copy(stepper)
    with pytest.raises(ValueError, match='outside'):
        stepper.step([4, 300], mu={'h': np.array([5, 4])})
    assert np.array_equal(stepper.step([4, 300]), untouched.step([4, 300]))
    with pytest.raises(ValueError, match='no parameters'):
        rom.at(MU).stepper(1).step([4, 300], mu=MU)


@pytest.mark.parametrize('name', ['rom.npz', 'rom.mat', None])
def test_saved_or_pickled_whole(reduction, tmp_path, name):
    rom = reduction[2]
    if name:
        rom.save(tmp_path / name, states=True)
    again = load(tmp_path / name) if name else loads(dumps(rom))
    assert again.parameters == rom.parameters and again.channels == rom.channels
    assert np.allclose(again.peak_error(), rom.peak_error()) and again.certificate.box.high == {'h': [10, 3]}
    assert np.allclose(again.peak_error([1, 300], mu=MU), rom.peak_error([1, 300], mu=MU))
    restarted = [model.with_initial_state(PLATE.heater, **TIMING) for model in (again, rom)]
    assert np.allclose(*(simulate(model, [1], mu=MU) for model in restarted))
    with pytest.raises(ValueError, match='by its coefficients'):
        simulate(restarted[0], [1], mu=MU, return_error=True)


def test_saved_at_one_value(reduction, tmp_path):
    reduction[2].at(MU).save(tmp_path / 'rom.npz')
    assert np.allclose(load(tmp_path / 'rom.npz').peak_error(), reduction[2].peak_error(mu=MU))


def test_changed_terms_lose_the_bound(reduction, tmp_path):
    reduction[2].save(tmp_path / 'rom.npz')
    entries = dict(np.load(tmp_path / 'rom.npz'))
    np.savez(tmp_path / 'rom.npz', **entries | {'affine_B_formulas': entries['affine_B_formulas'].item() + ' * 2'})
    for changed in (load(tmp_path / 'rom.npz'), reduction[2].with_(C=reduction[2].C * 2)):
        with pytest.raises(ValueError, match='Reduce again'):
            changed.peak_error(mu=MU)


@pytest.mark.parametrize('name', ['\u00b5', 'lambda'])
def test_names_that_python_would_change(name, tmp_path):
    h, start = ProjectionParameterFunctional(name), VectorOperator(TINY.model().solution_space.ones())
    mu, fom = {name: 2}, TINY.model(h=(h, h * 2))
    for rom in (reduce(fom, {name: (1, 3)}),
                ShiftBTReductor(TINY.model(h=(1, 1), initial_data=LincombOperator([start], [h]), **TIMING)).reduce(2)):
        rom.save(tmp_path / 'rom.npz')
        assert np.allclose(*(simulate(model, [1], [1, 300], mu=mu) for model in (load(tmp_path / 'rom.npz'), rom)))


def test_python_code_is_not_saved(tmp_path):
    rom = reduce(TINY.model(h=(GenericParameterFunctional(lambda mu: mu['k'][0], {'k': 1}), 1)), {'k': (1, 2)})
    with pytest.raises(ValueError, match=r'Python code.*rom\.at'):
        rom.save(tmp_path / 'rom.npz')
    assert not list(tmp_path.iterdir())


def test_some_names_fixed_and_a_start_that_varies(tmp_path):
    start = LincombOperator([VectorOperator(TINY.model().solution_space.from_numpy(TINY.heater[:, None]))], [H0 * K])
    fom = TINY.model(conduction=[(formula('k[0] + h[1]'), TINY.K)], initial_data=start, **TIMING)
    reduce(fom, {'h': (1, 2)}, mu={'k': 3}, coefficients=None).save(tmp_path / 'rom.mat')
    rom, mu = load(tmp_path / 'rom.mat'), {'h': [1.5, 1.2]}
    y, bound = simulate(rom, [0, 1], [1, 300], mu=mu, return_error=True)
    assert rom.parameters == {'h': 2} and rom.peak_error(mu=mu).max() < 1e-4 and rom.peak_error().max() < 1e-4
    assert (np.abs(y - simulate(fom, [0, 1], [1, 300], mu=mu | {'k': 3})) <= bound).all()
    with pytest.raises(ValueError, match='no other value'):
        rom.at(mu | {'k': 4})


def test_terms_within_other_operators():
    plain = TINY.model()
    rows = [NumpyMatrixOperator(row[None]) for row in TINY.C]
    C = BlockColumnOperator([rows[0] * H1, rows[1], rows[2]])
    fom = LTIModel(plain.A @ NumpyMatrixOperator(sps.eye_array(9).tocsc()), plain.B, C, E=plain.E)
    rom, mu = reduce(fom, fom.parameters.space(1, 5)), fom.parameters.parse(MU)
    found, expected = (model.transfer_function.eval_tf(1j, mu=mu) for model in (rom, plain))
    assert np.allclose(found, expected * [[2], [1], [1]])


SKEW = sps.csc_array(sps.eye_array(9, k=1) - sps.eye_array(9, k=-1))
OPAQUE = NumpyGenericOperator(lambda U, mu: -mu['h'][0] * U, dim_source=9, dim_range=9, linear=True,
                              parameters={'h': 2})


@pytest.mark.parametrize(('fom', 'parameters', 'kind', 'message'), [
    (TINY.model(conduction=[(1.0, TINY.K + SKEW)]), {'h': (1, 2)}, ValueError, 'A is not symmetric.*mu='),
    (TINY.model().with_(A=OPAQUE), {'h': (1, 2)}, ValueError, 'A is not affine.*mu='),
    (TINY.model().with_(E=OPAQUE.with_(parameters={})), {'h': (1, 2)}, BackendError, 'matrices.*mu='),
    (TINY.model(sampling_time=1), {'h': (1, 2)}, ValueError, 'continuous time.*mu='),
    (TINY.model(E=NumpyMatrixOperator(TINY.masses[0])), {'h': (1, 2)}, ValueError, 'E that is positive definite.*mu='),
    (TINY.model(), {'h': (0, 2)}, UnstableModelError, 'insulated.*window'),
    (TINY.model(), {'h': (1e-13, 2)}, UnstableModelError, 'insulated.*window'),
    (TINY.model(h=(formula('1 / h[0]'), H1)), {'h': (0, 2)}, ValueError, 'finite'),
    (TINY.model(), {'g': (1, 2)}, ValueError, "name 'g'"),
    (TINY.model(), {'h': (2, 1)}, ValueError, 'is above'),
    (TINY.model(), {'h': (1, np.inf)}, ValueError, 'finite'),
    (TINY.model(), {'h': [(1, 2)] * 3}, ValueError, 'one range per component'),
    (TINY.model(), [(1, 2)], TypeError, 'map names to ranges'),
    (TINY.model(h=(H0, K)), {'h': (1, 2)}, ValueError, r'Give \{k: 1\} a range')])
def test_refusals(fom, parameters, kind, message):
    with pytest.raises(kind, match=message):
        reduce(fom, parameters)


def test_a_name_takes_a_range_or_a_value():
    with pytest.raises(ValueError, match='both'):
        reduce(TINY.model(), {'h': (1, 2)}, mu=MU)


@pytest.mark.parametrize('h', [2, [(1, 3), 2]])
def test_ranges_of_one_value(h):
    assert reduce(TINY.model(), {'h': h}).peak_error(mu={'h': [2, 2]}).max() < 1e-4


@pytest.mark.slow
def test_a_result_depends_on_nothing_before_it_and_shows_its_progress(log):
    reductor = PeakErrorReductor(PLATE.model(), PLATE.ones, parameters={'h': [(1, 3), 2]}, **RANGES)
    with log_levels({'pymor': 'INFO'}):
        first = reductor.reduce(tol=3)
    reductor.reduce(2)
    assert np.array_equal(reductor.reduce(tol=3).peak_error(), first.peak_error())
    assert any('The master has' in line for line in log) and any('search of the box' in line for line in log)

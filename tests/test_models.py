"""Reduced models as pyMOR models."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from methods import ALL, BOUNDED, assert_same, using
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.pickle import dumps, loads
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from reference import random_model

import pymor_inhom as pi
from pymor_inhom.examples import heat

TIMING = {'T': 2, 'time_stepper': ImplicitEulerTimeStepper(20)}


@pytest.mark.parametrize('name', ALL)
@pytest.mark.parametrize('solver', ['default', 'adi', 'pymor-dense'])
def test_pickling(name, solver):
    fom, X0 = random_model(0, initial_data=np.ones(12), **TIMING, **using(solver))
    rom = ALL[name](fom, X0).reduce(5)
    copy = loads(dumps(rom))
    assert_same(copy, rom)
    np.testing.assert_array_equal(copy.error_estimator.estimate(X0), rom.error_estimator.estimate(X0))
    np.testing.assert_array_equal(*(m.with_initial_state(X0[:, 0]).estimate_output_error(input=[1, 2])
                                    for m in (copy, rom)))


def test_pickle_of_a_sparse_model_holds_no_factorisation():
    fom, X0 = heat(35)
    rom = pi.ShiftBTReductor(fom, X0).reduce(5)
    estimator = pi.InitialConditionErrorEstimator(fom, rom)
    np.testing.assert_allclose(loads(dumps(rom)).error_estimator.estimate(X0), loads(dumps(estimator)).estimate(X0))


@pytest.mark.parametrize('name', BOUNDED)
def test_works_where_pymor_takes_a_model(name, tmp_path):
    fom, X0 = random_model(1, **TIMING)
    fom = fom.with_(D=None)
    rom = ALL[name](fom, X0).reduce(6)
    plain = LTIModel.from_matrices(*rom.to_matrices(), **TIMING)
    assert (fom - rom).h2_norm() == pytest.approx((fom - plain).h2_norm())
    assert (rom - fom).output(input=[1, 1]) == pytest.approx((plain - fom).output(input=[1, 1]))
    assert rom.hankel_norm() == pytest.approx(plain.hankel_norm())
    assert BTReductor(rom).reduce(2).h2_norm() == pytest.approx(BTReductor(plain).reduce(2).h2_norm())
    np.testing.assert_allclose(rom.step_resp(), plain.step_resp())
    np.testing.assert_allclose(rom.impulse_resp(), plain.impulse_resp())
    assert rom.transfer_function.bode_plot((0.1, 10)).size == 12
    plt.close()
    rom.to_mat_file(tmp_path / 'rom.mat')
    points = np.array([1j])
    np.testing.assert_allclose(reference.resolvent(LTIModel.from_mat_file(tmp_path / 'rom.mat'), points),
                               reference.resolvent(rom, points))


@pytest.mark.parametrize('change', ['A', 'B', 'C', 'D', 'E', 'initial_data', 'sampling_time'])
def test_changes_drop_bound_and_estimator(change):
    rom = pi.ShiftBTReductor(*random_model(2, **TIMING)).reduce(4)
    if change == 'sampling_time':
        changed = rom.with_(sampling_time=1, time_stepper=None)
    else:
        changed = rom.with_(**{change: rom.solution_space.ones(1) if change == 'initial_data' else
                               getattr(rom, change) * 2})
    assert changed.error_bound is None and changed.error_estimator is None
    assert changed.with_(name='again').error_bound is None
    with pytest.raises(ValueError, match='no error estimator'):
        changed.estimate_output_error(input=[1, 1])
    assert rom.error_bound is not None and (-rom).error_estimator is None


def test_changes_through_a_restart_drop_them_too():
    rom = pi.ShiftBTReductor(*random_model(2, **TIMING)).reduce(4)
    changed = rom.with_initial_coefficients([1, 2], C=rom.C * 2)
    assert changed.error_bound is None and changed.error_estimator is None
    with pytest.raises(ValueError, match='does not know how full states map'):
        rom.with_(A=rom.A * 2).with_initial_coefficients([1, 2])


def test_harmless_changes_keep_them():
    rom = pi.ShiftBTReductor(*random_model(2)).reduce(4)
    hot = rom.with_initial_coefficients([1, 2], **TIMING)
    detour = hot.with_(initial_data=rom.solution_space.ones(1)).with_initial_coefficients([1, 2])
    for model in (hot.with_(name='other'), detour):
        assert model.error_bound == rom.error_bound
        np.testing.assert_array_equal(model.estimate_output_error(input=[1, 1]),
                                      hot.estimate_output_error(input=[1, 1]))


@pytest.mark.parametrize('name', BOUNDED)
def test_coefficients_and_state_agree(name):
    fom, X0 = random_model(3, m=0, **TIMING)
    rom = ALL[name](fom, X0).reduce(5)
    first, second = (model.output(return_error_estimate=True)
                     for model in (rom.with_initial_coefficients([2, -1]), rom.with_initial_state(X0 @ [2, -1])))
    np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-12)
    assert first[1].min() > 0


def test_bad_restarts():
    rom = pi.ShiftBTReductor(*random_model(2)).reduce(4)
    for call, match in [(lambda: rom.with_initial_coefficients([1, 2]), 'needs a horizon T'),
                        (lambda: rom.with_initial_coefficients([1, 2], T=1), 'time_stepper'),
                        (lambda: rom.with_initial_coefficients([1], **TIMING), r'shape \(2,\)'),
                        (lambda: rom.with_initial_coefficients([1, np.inf], **TIMING), 'finite'),
                        (lambda: rom.with_initial_state(np.ones((12, 2)), **TIMING), 'one state'),
                        (lambda: rom.output(), 'input is None'),
                        (lambda: rom.output(input=[1, 1]), 'no horizon'), (lambda: rom.error_bound(-1), 'at least 0')]:
        with pytest.raises(ValueError, match=match):
            call()

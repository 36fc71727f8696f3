"""Dozens of inputs, outputs and starts, against the modes of the full model."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from plates import true_peak
from pymor.models.iosys import LTIModel
from reference import random_model

import pymor_inhom as pi
from pymor_inhom._peak.responses import StepResponses
from pymor_inhom._peak.sampling import Grid


def heated_plate(sources, side=32, film=0.02):
    """Return a plate with heaters at random nodes, which are its sensors too. The last input is the air."""
    n, rng = side ** 2, np.random.default_rng(0)
    difference = sps.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    K = sps.kronsum(difference.T @ difference, difference.T @ difference) + film * sps.eye_array(n)
    heaters = np.eye(n)[:, rng.choice(n, sources, replace=False)]
    B = np.column_stack([heaters, np.full(n, film)])
    E = sps.diags_array(rng.uniform(1, 2, n), format='csc')
    return LTIModel.from_matrices(sps.csc_array(-K), B, heaters.T, 0.1 * np.eye(sources, sources + 1), E)


@pytest.mark.slow
def test_symmetric_model_with_many_ports_needs_no_adi(monkeypatch):
    monkeypatch.setattr('pymor_inhom._compressors.adi.adi', None)
    fom = heated_plate(40, side=40)
    rom = pi.ShiftBTReductor(fom, np.ones(fom.order)).reduce(120)
    errors = [fom.transfer_function.eval_tf(s) - rom.transfer_function.eval_tf(s) for s in (0, 0.1j, 1j, 10j)]
    assert 0.005 * rom.error_bound.input <= np.linalg.norm(errors, 2, axis=(1, 2)).max() <= rom.error_bound.input


@pytest.mark.slow
@pytest.mark.parametrize(('film', 'T'), [(0.02, None), (0.0, 1000.0)], ids=['all time', 'insulated, on a window'])
def test_fitted_projection_is_smaller_and_its_bound_is_sharp(film, T, monkeypatch):
    fom, ones = heated_plate(12, film=film), np.ones(32 ** 2)
    ranges = {'inputs': [(0, 20)] * 12 + [(290, 310)], 'coefficients': [(290, 350)]}
    reductor = pi.PeakErrorReductor(fom, ones, T=T, **ranges)
    rom = reductor.reduce(tol=0.1)
    true = true_peak(fom, ones, rom, rom.X0, {}, **ranges, T=T or 1e6)
    assert (true <= rom.peak_error()).all() and rom.peak_error().max() <= min(0.1, 1.1 * true.max())
    np.testing.assert_allclose(reductor.W.inner(fom.E.apply(reductor.V)), np.eye(rom.order), atol=1e-9)
    at_that_order = reductor.reduce(rom.order).peak_error().max()

    monkeypatch.setattr('pymor_inhom.reductors._peak.balanced.has_modes', lambda _: False)
    balancing_alone = pi.PeakErrorReductor(fom, ones, T=T, **ranges)
    assert rom.order < balancing_alone.reduce(tol=0.1).order
    assert at_that_order < balancing_alone.reduce(rom.order).peak_error().max()


@pytest.mark.slow
def test_search_does_not_depend_on_earlier_calls():
    fom, X0 = random_model(0, n=90, m=12, p=12)
    ranges = {'inputs': [(0, 1)] * 12, 'coefficients': [(0, 1)] * 2}
    used = pi.PeakErrorReductor(fom, X0, **ranges)
    used.reduce(70)
    fresh = pi.PeakErrorReductor(fom, X0, **ranges)
    assert np.array_equal(used.reduce(45).A.matrix, fresh.reduce(45).A.matrix)


@pytest.mark.parametrize(('columns', 'outputs'), [(2, 7), (7, 2)])
@pytest.mark.parametrize('discrete', [False, True])
def test_samples_from_either_side(columns, outputs, discrete):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5, 5)) / 8 - (0 if discrete else np.eye(5))
    B, C, D = (rng.normal(size=shape) for shape in ((5, columns), (outputs, 5), (outputs, columns)))
    grid = Grid(step=1.0 if discrete else 0.01, points=32, doublings=2, end=np.inf, aliased=False)
    samples = grid.sample(StepResponses.from_matrices(A, B, C, D, 1, discrete))
    steps = np.r_[0:32, 32:64:2, 64:128:4]
    flows = [np.linalg.matrix_power(A, k) if discrete else spla.expm(0.01 * k * A) for k in steps]
    change = A - np.eye(5) if discrete else A
    expected = [(D + C @ np.linalg.solve(change, (flow - np.eye(5)) @ B)).T for flow in flows]
    np.testing.assert_allclose(samples, expected, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(('film', 'T'), [(0.02, None), (0.0, 1000.0)], ids=['all time', 'insulated, on a window'])
@pytest.mark.parametrize('tol', [0.1, 300])
def test_dozens_of_sources_need_no_balancing(film, T, tol, monkeypatch):
    monkeypatch.setattr('pymor_inhom._master.masters._SMALLEST_STAGED', 0)
    monkeypatch.setattr('pymor_inhom._peak.reference.peak_master', None)
    fom, ones = heated_plate(24, film=film), np.ones(32 ** 2)
    ranges = {'inputs': [(0, 20)] * 24 + [(290, 310)], 'coefficients': [(290, 350)]}
    rom = pi.PeakErrorReductor(fom, ones, T=T, **ranges).reduce(tol=tol)
    true = true_peak(fom, ones, rom, rom.X0, {}, **ranges, T=T or 1e6)
    assert (true <= rom.peak_error()).all() and rom.peak_error().max() <= min(tol, true.max() + 0.1 * tol)

    master = rom.certificate.reference.portable()
    as_model = LTIModel.from_matrices(master.A, master.B, master.C, master.D)
    true = true_peak(fom, ones, as_model, master.X0, {}, [(-1, 1)] * 25, [(-1, 1)], T=T or 1e6)
    assert (true <= master.distance(np.ones(25), np.ones(1), T or np.inf) + 1e-9).all()

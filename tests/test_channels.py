"""Labels, from the full model to the reduced one and its file."""

import numpy as np
import pytest
from pymor.core.pickle import dumps, loads
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator

import pymor_inhom as pi
from pymor_inhom._problem.conversion import labelled

AWKWARD = ['Δθ */ ${x} [°C]', 'a<b & "c"\n#error \0', '']
A, B, C = -np.diag([1.0, 2, 3, 4]), np.arange(8.0).reshape(4, 2), np.eye(3, 4) + 1


@pytest.fixture(scope='module')
def rom():
    return pi.ShiftBTReductor(LTIModel.from_matrices(A, B, C), np.ones((4, 1))).reduce(2)


def test_labels_keep_the_bounds_and_each_other(rom):
    named = rom.with_channels(inputs=['a [W]', 'b']).with_channels(coefficients='start [K]')
    assert (named.channels.inputs, named.channels.outputs) == (('a [W]', 'b'), ())
    assert named.error_bound == rom.error_bound and named.error_estimator is rom.error_estimator
    assert rom.channels.inputs == named.with_channels(inputs=[]).channels.inputs == ()
    for copy in (named.with_(name='copy'), named.to_discrete(0.1), loads(dumps(named))):
        assert copy.channels == named.channels and copy.channels.coefficients == ('start [K]',)


def test_labels_go_when_their_channels_do(rom):
    named = rom.with_channels(inputs=['a', 'b'], outputs=AWKWARD)
    channels = named.with_(C=NumpyMatrixOperator(np.ones((1, rom.order))), D=None).channels
    assert (channels.inputs, channels.outputs) == (('a', 'b'), ())


@pytest.mark.parametrize('labels, error', [
    ({'inputs': ['a']}, ValueError), ({'outputs': 'abc'}, ValueError), ({'coefficients': ['a', 'b']}, ValueError),
    ({'inputs': [1, 2]}, TypeError), ({'inputs': {'a', 'b'}}, TypeError), ({'inputs': 2}, TypeError)])
def test_bad_labels_are_refused(rom, labels, error):
    with pytest.raises(error, match=next(iter(labels))):
        rom.with_channels(**labels)


@pytest.mark.parametrize('suffix', ['npz', 'mat'])
def test_any_text_is_saved(rom, tmp_path, suffix):
    named = rom.with_channels(outputs=AWKWARD, coefficients=['start'])
    named.save(tmp_path / f'rom.{suffix}')
    assert pi.load(tmp_path / f'rom.{suffix}').channels == named.channels


@pytest.mark.parametrize('text', ['[', '["a"]', '[1, 2]', '"ab"'])
def test_damaged_labels_are_refused(rom, tmp_path, text):
    rom.save(tmp_path / 'rom.npz')
    with np.load(tmp_path / 'rom.npz') as file:
        np.savez(tmp_path / 'bad.npz', **file, labels_inputs=text)
    with pytest.raises(ValueError, match='damaged: labels_inputs'):
        pi.load(tmp_path / 'bad.npz')


@pytest.mark.parametrize('reduce', [
    lambda *model: pi.ShiftBTReductor(*model).reduce(2), lambda *model: pi.SplitReductor(*model).reduce(2),
    lambda *model: pi.TimeLimitedBTReductor(*model, T=1).reduce(2),
    lambda *model: pi.AlphaBoundedBTReductor(*model).reduce(2),
    lambda *model: pi.PeakErrorReductor(*model, inputs=[1, 1], coefficients=[1]).reduce(2)])
def test_labels_of_python_control_reach_the_reduced_model(reduce):
    control = pytest.importorskip('control')
    fom = pi.as_lti(control.ss(A, B, C, 0, inputs=['power [W]', 'air [K]']))
    channels = reduce(labelled(fom, coefficients=['start']), np.ones((4, 1))).channels
    assert (channels.inputs, channels.outputs, channels.coefficients) == (('power [W]', 'air [K]'), (), ('start',))

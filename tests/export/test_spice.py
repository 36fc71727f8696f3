"""Exported subcircuits in ngspice."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from export_tools import AWKWARD, CONTINUOUS, assert_close, cases, coefficients, held, model, needs_ngspice, run_spice

import pymor_inhom as pi

pytestmark = needs_ngspice
LOAD, OUTPUTS = np.array([1.5, 0.25]), ['a', 'b', 'c']


def circuit(rom, parameters, analysis='.tran 1m 2 0 0.5m'):
    inputs = range(rom.dim_input)
    return [*(f'V{j} in{j} 0 {LOAD[j]}' for j in inputs), 'R1 a 0 1m', analysis,
            ' '.join(['X1', *(f'in{j}' for j in inputs), *OUTPUTS, 'rom', parameters])]


@pytest.mark.parametrize('name', cases(CONTINUOUS))
def test_transient(name, tmp_path):
    rom = model(name)
    rom.export(tmp_path / 'rom.cir')
    z0 = coefficients(rom) if rom.initial_data is None else None
    parameters = '' if z0 is None else ' '.join(f'z{j + 1}={value}' for j, value in enumerate(z0))
    expected = held(rom, 2, [LOAD[:rom.dim_input]], z0)[0]
    assert_close(run_spice(tmp_path, circuit(rom, parameters), OUTPUTS), expected, 1e-4)


def test_two_instances_start_apart_with_uic_too(tmp_path):
    rom = model('peak')
    rom.export(tmp_path / 'rom.cir')
    cards = [*circuit(rom, 'z1=1 z2=3', '.tran 1m 2 0 0.5m uic'), 'X2 in0 in1 d e f rom z1=-1']
    expected = [held(rom, 2, [LOAD], z0)[0, 0] for z0 in ([1, 3], [-1, 1])]
    assert_close(run_spice(tmp_path, cards, ['a', 'd']), expected, 1e-4)


def test_labels_stay_text(tmp_path):
    rom = model('peak')
    rom.with_channels(**AWKWARD).with_(name='\n.end\\\\').export(tmp_path / 'rom.cir')
    assert_close(run_spice(tmp_path, circuit(rom, 'm_2=0.5 sin_2=2'), OUTPUTS), held(rom, 2, [LOAD], [0.5, 2])[0], 1e-4)


@pytest.mark.slow
def test_reserved_words_and_names_of_the_netlist_are_harmless(tmp_path):
    rom, words = model('peak'), ['GND', 'temper', 'params', 'poly', 'exp', 'rom', 'C1', '1']
    expected = held(rom, 2, [LOAD], [0, 1])[0]
    for word in words:
        for labels in ({'inputs': [word, 'p']}, {'coefficients': ['p', word]}):
            rom.with_channels(**labels).export(tmp_path / 'rom.cir')
            assert_close(run_spice(tmp_path, circuit(rom, '', '.tran 1m 2 0 10m'), OUTPUTS), expected, 1e-2)


@pytest.mark.slow
def test_circuit_of_the_manual(tmp_path):
    manual = (Path(__file__).parents[2] / 'docs' / 'export.md').read_text()
    (tmp_path / 'run.cir').write_text(re.search('```text\n(.*?)```', manual, re.DOTALL)[1])
    rom = pi.PeakErrorReductor(*pi.examples.heat_sink(), inputs=[(0, 50), 293.15], coefficients=[(290, 350)]).reduce(8)
    rom.with_channels(coefficients=['start [K]']).export(tmp_path / 'sink.cir')
    log = subprocess.check_output(['ngspice', '-n', '-b', 'run.cir'], cwd=tmp_path, text=True)
    assert abs(float(re.search(r'hot\s*=\s*(\S+)', log)[1]) - held(rom, 60, [[30, 293.15]], [330])[0, 0]) < 1e-3

"""From an input deck of CalculiX to a reduced model, whose response must be the one that CalculiX computes."""

import re
import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from pymor_inhom import load, read_model, simulate
from pymor_inhom.cli import main

pytestmark = pytest.mark.skipif(not shutil.which('ccx'), reason='CalculiX is not installed (Debian: calculix-ccx)')

LENGTH = 6  # elements
TIP = 4 * LENGTH + 1
CLAMPED = '*BOUNDARY\n' + ''.join(f'{node}, 1, 3\n' for node in range(1, 5))
COLD = '*INITIAL CONDITIONS, TYPE=TEMPERATURE\nALL, 0\n'
FILM = '*FILM\n1, F1, 0, 2000\n'


@pytest.fixture
def ccx(tmp_path, monkeypatch):
    """Return a function that runs a deck with a steel bar, and gives the last number of each line for the tip."""
    monkeypatch.chdir(tmp_path)
    nodes = product(range(LENGTH + 1), [(0, 0), (1, 0), (1, 1), (0, 1)])
    bar = '\n'.join([
        '*NODE, NSET=ALL', *(f'{i}, {0.02 * x}, {0.01 * y}, {0.015 * z}' for i, (x, (y, z)) in enumerate(nodes, 1)),
        '*ELEMENT, TYPE=C3D8, ELSET=BAR',
        *(', '.join(map(str, [i + 1, *range(4 * i + 1, 4 * i + 9)])) for i in range(LENGTH)),
        f'*NSET, NSET=TIP\n{TIP}', '*MATERIAL, NAME=STEEL', '*ELASTIC\n2.1e11, 0.3', '*DENSITY\n7800',
        '*CONDUCTIVITY\n50', '*SPECIFIC HEAT\n460', '*SOLID SECTION, ELSET=BAR, MATERIAL=STEEL\n'])

    def run(job, model, step):
        Path(f'{job}.inp').write_text(f'{bar}{model}*STEP, INC=1000\n{step}*END STEP\n')
        subprocess.run(['ccx', job], check=True, capture_output=True, timeout=60)
        return np.array(re.findall(rf'^ +{TIP} .* (\S+)$', Path(f'{job}.dat').read_text(), re.MULTILINE), float)

    return run


def test_a_structure(ccx):
    ccx('bar', '', '*FREQUENCY, SOLVER=MATRIXSTORAGE\n')
    main(f'reduce bar.inp --loads {TIP}:3 --sensors {TIP}:UZ --fixed 1-4 --rayleigh 500 1e-5 --input -100:100 '
         '--peak 1e-6 --out rom.npz'.split())
    rom = load('rom.npz')
    sag, = ccx('static', CLAMPED, f'*STATIC\n*CLOAD\n{TIP}, 3, 100\n*NODE PRINT, NSET=TIP\nU\n')
    assert abs(100 * rom.transfer_function.eval_tf(0).item() - sag) <= rom.peak_error().item() <= 1e-6 < sag / 20
    ccx('modes', CLAMPED, '*FREQUENCY\n2\n')
    second = float(re.search(r'^ +2 +\S+ +(\S+)', Path('modes.dat').read_text(), re.MULTILINE)[1])
    assert np.abs(np.abs(rom.poles()) / second - 1).min() < 1e-2 and rom.order < 20


def test_a_thermal_model(ccx):
    ccx('bar', COLD, f'*HEAT TRANSFER, SOLVER=MATRIXSTORAGE\n1e30, 1e30\n{FILM}')
    main(f'reduce bar --loads {TIP}:TEMP --sensors {TIP}:TEMP --input 0:5 --peak 0.05 --out rom.npz'.split())
    heated = ccx('heating', COLD, f'*HEAT TRANSFER, DIRECT\n2, 600\n{FILM}*CFLUX\n{TIP}, 11, 5\n'
                                  '*NODE PRINT, NSET=TIP\nNT\n')
    # CalculiX takes 300 steps of Euler's method, whose error at the end is below a thousandth.
    assert simulate(load('rom.npz'), [0, 600], [5])[0, -1] == pytest.approx(heated[-1], abs=0.05 + heated[-1] / 1000)


def test_a_time_step_within_the_conductivity_is_noticed(ccx, log):
    for step, warnings in (('1e30', 0), ('1', 1)):
        ccx('bar', COLD, f'*HEAT TRANSFER, SOLVER=MATRIXSTORAGE\n{step}, {step}\n{FILM}')
        read_model('bar', loads=[1], sensors=[1])
        assert sum('time step' in message for message in log) == warnings

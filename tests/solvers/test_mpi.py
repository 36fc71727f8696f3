"""The reductors on vectors that are split over two real MPI ranks."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from pymor_inhom import ShiftBTReductor, examples

DEMO = Path(__file__).parents[2] / 'demos' / 'mpi_heat.py'
MPIEXEC = shutil.which('mpiexec', path=Path(sys.executable).parent) or shutil.which('mpiexec')

pytestmark = pytest.mark.skipif(not (MPIEXEC and find_spec('mpi4py')),
                                reason='mpi4py or mpiexec is missing; install the extra "mpi"')


@pytest.mark.slow
@pytest.mark.parametrize('mass', [True, False], ids=['mass matrix', 'wrapped identity'])
def test_two_ranks_match_the_serial_result(mass, tmp_path):
    options = [] if mass else ['--no-mass', '--method', 'ShiftBT', '--method', 'alpha-bounded']
    command = [MPIEXEC, '-n', '2', sys.executable, DEMO, '--quick', '--out', tmp_path, *options]
    # mpiexec has a time limit of its own, with which it also ends the ranks.
    run = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=330,
                         env=os.environ | {'MPIEXEC_TIMEOUT': '300', 'OMP_NUM_THREADS': '1'})
    assert run.returncode == 0, run.stdout + run.stderr
    assert 'Traceback' not in run.stderr and 'resource leak' not in run.stderr, run.stderr

    report = json.loads((tmp_path / 'mpi_heat.json').read_text())
    assert report['rows'] == [60, 61]
    assert len(report['methods']) == (10 if mass else 2)
    for name, results in report['methods'].items():
        for key, serial in results['serial'].items():
            np.testing.assert_allclose(results['parallel'][key], serial, rtol=0, atol=1e-7 * np.abs(serial).max(),
                                       err_msg=f'{name}: {key}')

    assert report['peak'][0] == pytest.approx(report['peak'][1], rel=0.01)

    fom, X0 = examples.heat(11, mass=mass)
    rom, parallel = ShiftBTReductor(fom, X0, alpha='norm').reduce(4), report['methods']['ShiftBT']['parallel']
    assert parallel['bound'] == pytest.approx(rom.error_bound(1, 1), rel=1e-7)
    np.testing.assert_allclose(parallel['estimate'], rom.error_estimator.estimate(X0), rtol=1e-7)

"""What we assume of the process: its threads, its address space, and pyMOR's defaults."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.defaults import set_defaults
from pymor.core.logger import log_levels
from threadpoolctl import threadpool_info, threadpool_limits

import pymor_inhom as pi
from pymor_inhom._base.threads import cores


def test_blas_threads_are_restored_after_reductions_in_two_threads():
    def reduce(grid):
        return pi.ShiftBTReductor(*pi.examples.heat(grid)).reduce(4).order

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = [library['num_threads'] for library in threadpool_info()]
        assert min(pool.map(reduce, [10, 34, 12, 33])) >= 4
        assert [library['num_threads'] for library in threadpool_info()] == before


def test_blas_threads_are_restored_if_the_first_thread_leaves_first():
    script = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
import numpy
from pymor_inhom._base.threads import serial_blas
before, first, second = threadpool_info(), serial_blas(), serial_blas()
with ThreadPoolExecutor(1) as other:
    first.__enter__()
    other.submit(second.__enter__).result()
    first.__exit__(None, None, None)
    other.submit(second.__exit__, None, None, None).result()
    assert threadpool_info() == before
"""
    subprocess.run([sys.executable, '-c', script], env=os.environ | {'OMP_NUM_THREADS': '2'}, check=True)


@pytest.mark.parametrize('setting, expected', [('1', 1), ('3,2', 3), ('64', 8), ('', 8), ('many', 8)])
def test_cores_follow_the_affinity_and_omp_num_threads(monkeypatch, setting, expected):
    monkeypatch.setattr(os, 'sched_getaffinity', lambda pid: set(range(8)), raising=False)
    monkeypatch.setattr('pymor_inhom._base.threads._container_quota', lambda: None)
    monkeypatch.setenv('OMP_NUM_THREADS', setting)
    assert cores() == expected


@pytest.mark.skipif(sys.platform != 'linux', reason='Only Linux tells and limits the address space in this way')
def test_limited_address_space():
    script = """if True:
        import resource
        import pymor_inhom as pi
        used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
        for pair in (pi.examples.heat(60), pi.examples.convection_diffusion(60, inputs=1)):
            print(pi.AugmentedBTReductor(*pair).reduce(6).order)
    """
    result = subprocess.run([sys.executable, '-c', script], capture_output=True, text=True, timeout=100)
    assert result.stdout.split() == ['6', '6'], result.stderr


@pytest.mark.parametrize('owner', ['pymor.solvers.matrix_equations.adi.ADILyapunovSolver',
                                   'pymor_inhom.solvers.lyapunov.SharedADILyapunovSolverLR'])
def test_default_solver_for_shifted_systems(owner):
    class Counting(ScipySpSolveSolver):
        def _solve(self, *args, **kwargs):
            solves.append(1)
            return super()._solve(*args, **kwargs)

    solves, key = [], f'{owner}.shifted_system_solver'
    try:
        set_defaults({key: Counting()})
        pi.ShiftBTReductor(pi.examples.heat(32)[0]).reduce(4)
    finally:
        set_defaults({key: None})
    assert len(solves) > 10


def test_progress_goes_to_pymors_log_file(tmp_path):
    key = 'pymor.core.logger.getLogger.filename'
    try:
        set_defaults({key: str(tmp_path / 'log')})
        with log_levels({'pymor': 'INFO'}):
            pi.ShiftBTReductor(*pi.examples.heat(32)).reduce(4)
    finally:
        set_defaults({key: None})
    assert 'vectors in the Krylov space' in (tmp_path / 'log').read_text()

"""The hot spot in C and in the FMU, against the largest entry of the full model's state."""

import ctypes
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
import scipy.linalg as spla
from export_tools import STRICT, needs_fmpy, needs_gcc, running
from printed import Printed
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

import pymor_inhom as pi

N, DT, FIELD_TOL = 60, 0.05, 0.3
INPUTS, STARTS = [(0, 40), (0, 30), (290, 310)], [(290, 330)]
ONES = np.ones((N, 1))
WARM_END = 300 + 20 * np.linspace(0, 1, N)[:, None] ** 2
SLOW = ('window', 'loaded', 'at', 'own start')


def rod(h=1.0, boundary=False, discrete=False):
    """Return A, B and E of a rod with two heaters, in air. Its last node may have the air's temperature."""
    K = 40 * (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))
    K[0, 0] = K[-1, -1] = 40
    film = h * np.linspace(0.2, 1, N)
    heaters = np.exp(-((np.arange(N)[:, None] - [14, 38]) / 4) ** 2)
    A, B, E = -K - np.diag(film), np.column_stack([heaters, film]), np.diag(np.linspace(1, 2, N))
    if boundary:
        A[-1], B[-1], E[-1] = -np.eye(N)[-1], [0, 0, 1], 0
    if discrete:
        step = held_step(A, B, E)
        return step[:, :N], step[:, N:], np.eye(N)
    return A, B, E


def held_step(A, B, E):
    """Return the map from a state and a held input to the state after DT."""
    n = np.count_nonzero(E.diagonal())
    driven = B[:n] + A[:n, n:] @ B[n:]
    whole = np.vstack([np.linalg.solve(E[:n, :n], np.hstack([A[:n, :n], driven])), np.zeros((3, n + 3))])
    step = np.vstack([spla.expm(DT * whole)[:n], np.hstack([np.zeros((N - n, n)), B[n:]])])
    return np.hstack([step[:, :n], np.zeros((N, N - n)), step[:, n:]])


def full_model(A, B, E, **options):
    return LTIModel.from_matrices(A, B, np.eye(N)[[14]], None, E, **options)


def starting_at(x0):
    return {'T': 1, 'time_stepper': ImplicitMidpointTimeStepper(2), 'initial_data': NumpyMatrixOperator(x0)}


def reduced(fom, coefficients=STARTS, **options):
    reductor = pi.PeakErrorReductor(fom, ONES, inputs=INPUTS, coefficients=coefficients, **options)
    return reductor.reduce(field_tol=FIELD_TOL)


@cache
def over_box():
    (A0, B0, E), (A1, B1, _) = rod(0), rod(1)
    A, B = (LincombOperator([NumpyMatrixOperator(M0), NumpyMatrixOperator(M1 - M0)],
                            [1.0, ProjectionParameterFunctional('h')]) for M0, M1 in ((A0, A1), (B0, B1)))
    return reduced(LTIModel(A, B, NumpyMatrixOperator(np.eye(N)[[14]]), E=NumpyMatrixOperator(E)),
                   parameters={'h': (0.5, 3)})


@cache
def case(name):
    """Return a reduced model, and the step of the full one."""
    matrices = rod(h={'at': 2.0, 'window': 0.0}.get(name, 1.0), boundary=name == 'boundary')
    step = held_step(*matrices)
    if name == 'discrete':
        return reduced(full_model(*rod(discrete=True), sampling_time=DT)), step
    if name == 'at':
        return over_box().at({'h': 2}), step
    if name == 'own start':
        return reduced(full_model(*matrices).with_(**starting_at(WARM_END)), coefficients=None), step
    return reduced(full_model(*matrices), T=6 if name == 'window' else None), step


def cases(*names):
    return [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in names]


def runs(step, own_start=False):
    """Yield coefficients, loads that jump between the ends of their ranges, and the full model's states."""
    rng = np.random.default_rng(0)
    for k in range(24):
        z0 = None if own_start else [STARTS[0][k % 2]]
        length = (3, 8, 20, 60)[k // 2 % 4]
        ends = rng.integers(2, size=(120 // length, 3)).repeat(length, axis=0)
        loads = np.array(INPUTS, float)[np.arange(3), ends]
        states = [WARM_END.ravel() if own_start else z0 * ONES.ravel()]
        for u in loads:
            states.append(step @ np.append(states[-1], u))
        yield z0, loads, np.array(states)


def words(text):
    return ' '.join(text.replace('//', ' ').split())


def stated_bound(text):
    return float(re.search(r"full model's field by at most (\S+),", words(text))[1])


def compiled(rom, folder, precision='double'):
    """Export and compile. Return the header, and a function that gives the hot spot and its entry from the start on."""
    rom.export(folder / 'rom.c', dt=DT, precision=precision)
    real, dtype = ('float', np.float32) if precision == 'single' else ('double', np.float64)
    (folder / 'run.c').write_text(f"""#include "rom.h"
void run(const {real} *z0, const {real} *u, {real} *hot, int *entry, int steps) {{
    rom_state state;
    {real} y[ROM_OUTPUTS];
    rom_init(&state, z0);
    for (int k = 0; k <= steps; k++) {{
        hot[k] = rom_hot_spot(&state);
        entry[k] = (int)rom_hot_spot_entry(&state);
        if (k < steps) rom_step(&state, u + k * ROM_INPUTS, y);
    }}
}}
""")
    subprocess.run(['gcc', *STRICT, '-O2', '-shared', '-fPIC', '-nostdlib', '-Wl,--no-undefined', 'run.c', 'rom.c',
                    '-o', 'run.so'], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / 'run.so'))

    def run(loads, z0):
        hot, entry = np.zeros(len(loads) + 1, dtype), np.zeros(len(loads) + 1, np.intc)
        library.run(None if z0 is None else np.array(z0, dtype).ctypes, loads.astype(dtype).ctypes, hot.ctypes,
                    entry.ctypes, len(loads))
        return hot, entry

    return words((folder / 'rom.h').read_text()), run


@needs_gcc
@pytest.mark.parametrize('name', cases('plain', 'boundary', 'discrete', 'window', 'loaded', 'at', 'own start'))
def test_c_is_within_its_bound_of_the_full_model(name, tmp_path):
    rom, step = case(name)
    if name == 'loaded':
        rom.save(tmp_path / 'rom.npz')
        rom = pi.load(tmp_path / 'rom.npz')
    header, run = compiled(rom, tmp_path)
    bound = stated_bound(header)
    assert rom.field_error().max() <= bound <= 1.06 * rom.field_error().max()
    assert int(re.search(rf'largest of (\d+) of the {N} entries', header)[1]) < N and 'This is proved' in header
    assert ('state->u' in (tmp_path / 'rom.c').read_text()) == (name == 'boundary')

    errors, hottest = [], set()
    for z0, loads, states in runs(step, own_start=name == 'own start'):
        if name == 'boundary':
            states[0, -1] = INPUTS[-1][0]  # the default
        hot, entry = run(loads, z0)
        errors.append(np.abs(hot - states.max(axis=1)).max())
        assert np.abs(hot - states[np.arange(len(states)), entry]).max() <= bound
        hottest.update(entry.tolist())
    assert 0.1 * bound <= max(errors) <= bound and len(hottest) > 3


@needs_gcc
@pytest.mark.parametrize('name', cases('boundary', 'window'))
def test_single_precision_states_its_rounding(name, tmp_path):
    rom, step = case(name)
    (tmp_path / 'single').mkdir()
    _, exact = compiled(rom, tmp_path)
    header, rounded = compiled(rom, tmp_path / 'single', 'single')
    stated = float(re.search(r'(\S+) to rom_hot_spot', header)[1])
    found = max(np.abs(rounded(loads, z0)[0] - exact(loads, z0)[0]).max() for z0, loads, _ in runs(step))
    assert stated / 20 <= found <= stated


@needs_gcc
def test_without_ranges_every_entry_is_kept_and_no_bound_is_stated(tmp_path):
    rom = case('own start')[0]
    rom = rom.with_(initial_data=2 * rom.initial_data)
    header, run = compiled(rom, tmp_path)
    assert f'all {N} entries of the field. It has no bound' in header
    stepper, load = rom.stepper(DT), np.array([500, -7, 0.0])
    stepper.step(load)
    assert run(load[None], None)[0][1] == pytest.approx(stepper.field().max(), rel=1e-10)


def exported_fmu(rom, folder, monkeypatch):
    import fmpy.validation
    monkeypatch.setenv('CC', ' '.join(['gcc', *STRICT]))
    rom.export(path := str(folder / 'rom.fmu'))
    assert fmpy.validation.validate_fmu(path) == []
    return path, fmpy.read_model_description(path)


def largest_fmu_error(path, full_step, values=()):
    errors = []
    for z0, loads, states in list(runs(full_step))[:8]:
        with running(path, z1=z0[0]) as (_, step, _):
            hot = [step(k * DT, DT, [*u, *values])[-1] for k, u in enumerate(loads)]
        errors.append(np.abs(hot - states[1:].max(axis=1)).max())
    return max(errors)


@needs_fmpy
@pytest.mark.parametrize('name', ['boundary', pytest.param('discrete', marks=pytest.mark.slow)])
def test_fmu_is_within_its_bound_of_the_full_model(name, tmp_path, monkeypatch):
    rom, step = case(name)
    path, description = exported_fmu(rom, tmp_path, monkeypatch)
    output = description.outputs[-1]
    direct = [variable.name for variable in output.dependencies if variable.causality == 'input']
    assert output.variable.name == 'hot_spot' and ('u3' in direct) == (name == 'boundary')
    assert largest_fmu_error(path, step) <= stated_bound(description.description) <= 1.06 * FIELD_TOL


@needs_fmpy
@pytest.mark.slow
def test_model_exchange_and_a_port_of_the_same_name(tmp_path, monkeypatch):
    import fmpy
    rom, step = case('plain')
    path, description = exported_fmu(rom.with_channels(outputs=['Hot spot [K]']), tmp_path, monkeypatch)
    load = {'u1': 0, 'u2': 30, 'u3': 300}
    result = fmpy.simulate_fmu(path, fmi_type='ModelExchange', stop_time=20 * DT, start_values=load | {'z1': 295},
                               relative_tolerance=1e-9)
    state = 295 * ONES.ravel()
    for _ in range(20):
        state = step @ np.append(state, list(load.values()))
    assert abs(result['hot_spot'][-1] - state.max()) <= stated_bound(description.description)
    assert abs(result['Hot_spot_2'][-1] - state[14]) <= rom.peak_error()[0]


@needs_fmpy
@pytest.mark.slow
def test_fmu_of_a_box_keeps_every_entry(tmp_path, monkeypatch):
    path, description = exported_fmu(over_box(), tmp_path, monkeypatch)
    note = words(description.description).split('Hot spot:')[1]
    assert f'all {N} entries' in note and 'searched, not proved' in note
    for h in (0.5, 1.3, 3):
        assert largest_fmu_error(path, held_step(*rod(h)), [h]) <= stated_bound(note) <= FIELD_TOL


def test_spice_says_that_it_has_none(tmp_path):
    case('plain')[0].export(tmp_path / 'rom.cir')
    assert 'field is left out' in (tmp_path / 'rom.cir').read_text()


@needs_fmpy
def test_a_model_without_a_field_has_no_trace_of_one(tmp_path):
    rom = pi.PeakErrorReductor(full_model(*rod()), ONES, inputs=INPUTS, coefficients=STARTS).reduce(4)
    rom.export(tmp_path / 'rom.c', dt=DT)
    rom.export(tmp_path / 'rom.fmu')
    with ZipFile(tmp_path / 'rom.fmu') as archive:
        contents = [archive.read(name) for name in archive.namelist()]
    contents += map(Path.read_bytes, tmp_path.glob('rom.[ch]'))
    assert not any(re.search(rb'hot.spot', content, re.IGNORECASE) for content in contents)


@pytest.mark.slow
def test_benchmark():
    script = Path(__file__).parents[2] / 'demos' / 'benchmarks' / 'hot_spot.py'
    printed = Printed(subprocess.check_output([sys.executable, script, '--quick'], text=True))
    row, = printed.table('The hot spot').values()
    assert int(row['listed']) < 50 and float(row['bound']) <= 0.11

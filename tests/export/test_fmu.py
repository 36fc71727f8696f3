"""Exported FMUs in FMPy's validator and simulator."""

import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
from export_tools import (
    AWKWARD,
    CONTINUOUS,
    DISCRETE,
    STRICT,
    assert_close,
    cases,
    coefficients,
    held,
    model,
    needs_fmpy,
    running,
)

pytestmark = needs_fmpy
LOAD = np.array([1.5, 0.25])


@pytest.fixture(autouse=True)
def strict_compiler(monkeypatch):
    monkeypatch.setenv('CC', ' '.join(['gcc', *STRICT]))


@pytest.fixture(scope='module')
def fmu(tmp_path_factory):
    """Return a function that exports and validates a model once."""
    from fmpy.validation import validate_fmu
    folder = tmp_path_factory.mktemp('fmu')

    def path_of(name, rom=None):
        if not (path := folder / f'{name}.fmu').exists():
            (rom or model(name)).export(path)
            assert validate_fmu(str(path)) == []
        return str(path)

    return path_of


@pytest.mark.parametrize('name', cases(CONTINUOUS, DISCRETE))
def test_both_interfaces(name, fmu):
    import fmpy
    rom = model(name)
    z0, u = coefficients(rom) if rom.initial_data is None else None, LOAD[:rom.dim_input]
    values = {f'{letter}{j + 1}': value for letter, given in (('u', u), ('z', [] if z0 is None else z0))
              for j, value in enumerate(given)}
    kinds = {'CoSimulation': 1e-11} | ({} if rom.sampling_time else {'ModelExchange': 1e-5})
    for kind, tolerance in kinds.items():
        result = fmpy.simulate_fmu(fmu(name), fmi_type=kind, stop_time=2, output_interval=0.1, start_values=values,
                                   relative_tolerance=1e-9)
        expected = np.vstack([held(rom, 0, [u], z0), held(rom, 0.1, [u] * 20, z0)])
        assert_close(np.column_stack([result[f'y{k}'] for k in (1, 2, 3)]), expected, tolerance)
    assert (fmpy.read_model_description(fmu(name)).modelExchange is None) == (name in DISCRETE)


def test_steps_of_any_length_and_going_back(fmu):
    rom, lengths = model('peak'), [1e-9, 0.3, 0, 0.3, 1e-3, 7.7, 1e5]
    with running(fmu('peak'), z1=0.5, z2=2) as (slave, step, _):
        state = slave.getFMUstate()
        for _ in range(2):
            for t, h in zip(np.cumsum(lengths), lengths, strict=True):
                assert_close(step(t - h, h, LOAD), held(rom, t, [LOAD], [0.5, 2])[0], 1e-11)
            slave.setFMUstate(state)
        slave.freeFMUstate(state)


def test_discrete_model_reads_its_inputs_at_the_samples(fmu):
    rom, loads = model('discrete'), np.random.default_rng(0).random((90, 2))
    with running(fmu('discrete')) as (_, step, _):
        found = np.array([step(k * 0.05 / 3, 0.05 / 3, u) for k, u in enumerate(loads)])
    assert_close(found[0::3], found[1::3], 0)
    states_part = held(rom, 0.05, loads[::3], [0, 1]) - loads[::3] @ rom.D.matrix.T
    assert_close(found[2::3], states_part + loads[2::3] @ rom.D.matrix.T, 1e-11)


def test_bad_calls_fail_and_change_nothing(fmu):
    from fmpy.fmi1 import FMICallException
    with running(fmu('peak')) as (slave, step, references):
        for call in (lambda: slave.setReal([references['z1']], [1]), lambda: slave.setReal([references['y1']], [1]),
                     lambda: slave.setReal([0], [np.nan]), lambda: slave.getReal([999]), lambda: slave.doStep(0, -1)):
            with pytest.raises(FMICallException):
                call()
        assert_close(step(0, 1, LOAD), held(model('peak'), 1, [LOAD], [0, 1])[0], 1e-11)


def test_labels_stay_text(fmu):
    import fmpy
    description = fmpy.read_model_description(fmu('awkward', model('peak').with_channels(**AWKWARD)))
    found = {variable.name: (variable.description, variable.unit) for variable in description.modelVariables}
    assert found['Delta_theta_x'] == (AWKWARD['inputs'][1], '°C') and found['time_2'] == ('time [s]', 's')
    assert found['TIME_3'] == ('TIME [<&"]', '<&"') and 'error at most' in description.description


def test_sources_are_in_the_archive_and_compile(fmu, tmp_path):
    import fmpy
    with ZipFile(fmu('peak')) as archive:
        archive.extractall(tmp_path)
    headers = Path(fmpy.__file__).with_name('c-code')
    subprocess.run(['gcc', '-fsyntax-only', '-DFMI2_FUNCTION_PREFIX=peak_', f'-I{headers}', 'sources/fmu.c'],
                   cwd=tmp_path, check=True)
    assert 'from -1 to 2' in (tmp_path / 'documentation' / 'index.html').read_text()


@pytest.mark.parametrize('compiler, message', [('no-such-compiler', 'apt install gcc'), ('false', 'could not build')])
def test_old_file_survives_a_missing_compiler(compiler, message, monkeypatch, tmp_path):
    monkeypatch.setenv('CC', compiler)
    (path := tmp_path / 'rom.fmu').write_text('old')
    with pytest.raises(RuntimeError, match=message):
        model('peak').export(path)
    assert path.read_text() == 'old' and list(tmp_path.iterdir()) == [path]


def test_missing_headers_name_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, 'fmpy', None)
    with pytest.raises(ImportError, match=r'pymor_inhom\[fmu\]'):
        model('peak').export(tmp_path / 'rom.fmu')

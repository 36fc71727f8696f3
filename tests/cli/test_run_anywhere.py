"""The commands `example`, `simulate` and `export`, as a user types them."""

import csv
from pathlib import Path

import numpy as np
import pytest
import reference
from printed import Printed
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

import pymor_inhom as pi
from pymor_inhom.cli import main
from pymor_inhom.cli._example import example

RANGES = {'inputs': [(0, 50), 20], 'coefficients': [(0, 1), 2]}
TIMES, LOAD = np.array([0, 1.5, 1.5, 3]), np.array([[10, 30, 0, 0.5], [20, 20, 20, 20]])
SIMULATE = 'simulate rom.npz load.csv --out y.csv'


@pytest.fixture(scope='module')
def models():
    fom, X0 = reference.random_model(0)
    rom = pi.PeakErrorReductor(fom, X0, **RANGES, T=10).reduce(5)
    return fom, X0, rom.with_channels(inputs=['chip power [W]', 'air [°C]'], coefficients=['warm', 'tilt'])


@pytest.fixture
def run(models, monkeypatch, capsys, tmp_path):
    """Return a function that runs the command beside rom.npz and load.csv, and gives its report and its warnings."""
    monkeypatch.chdir(tmp_path)
    models[2].save('rom.npz')
    np.savetxt('load.csv', np.vstack([TIMES, LOAD]).T, delimiter=',')

    def run(line, *more):
        main([*line.split(), *more])
        printed = capsys.readouterr()
        return Printed(printed.out).prose, printed.err

    return run


def result():
    return np.loadtxt('y.csv', delimiter=',', skiprows=1, ndmin=2, encoding='utf-8').T


def test_bands_hold_the_full_model(run, models):
    fom, X0, rom = models
    report, warnings = run(f'{SIMULATE} --coefficient 0.5 2 --plot y.png')
    times, (y, bounds) = result()[0], np.split(result()[1:], 2)
    error = np.abs(y - pi.simulate(fom, TIMES, LOAD, x0=X0 @ [0.5, 2]))
    assert np.array_equal(times, TIMES) and (error <= bounds).all() and bounds.max() <= 1.1 * error.max()
    assert not warnings and 'warm = 0.5, tilt = 2' in report and Path('y.png').read_bytes().startswith(b'\x89PNG')


@pytest.mark.parametrize('header, columns, unit', [
    ('time,air,chip_power', [0, 2, 1], 1), ('Zeit [s];Air [°C];Chip Power (W)', [0, 2, 1], 1),
    ('air,other,Time (ms),chip power / W', [2, 1, 0, 1], 1000), ('t_min\tchip_power_W\tair in °C', [0, 1, 2], 1 / 60),
    ('t,P,T', [0, 1, 2], 1)])
def test_columns_are_matched_by_name(run, models, header, columns, unit):
    rows, separator = np.vstack([TIMES * unit, LOAD])[columns].T, next(mark for mark in ';\t,' if mark in header)
    text = '\n'.join([header, *(separator.join(map(str, row)) for row in rows)])
    Path('load.csv').write_text(text.replace('.', ',') if separator == ';' else text, 'utf-8')
    _, warnings = run(f'{SIMULATE} --coefficient 1 2')
    np.testing.assert_allclose(result()[1:4], pi.simulate(models[2], TIMES, LOAD, z0=[1, 2]))
    assert ('in their order' in warnings) == (header == 't,P,T')


@pytest.mark.parametrize('load, options, parts', [
    ('0,0,20\n1,60,20', '--coefficient 1 2', ['chip power [W] reaches 60, outside its range of 0 to 50']),
    ('0,0,20\n11,0,19', '--coefficient -1 2', ['air [°C] reaches 19', 'warm reaches -1', 'horizon of 10 s']),
    ('2,0,20\n3,0,20', '', ['warm = 0, tilt = 2', 'holds until 2 s'])])
def test_warnings(run, load, options, parts):
    Path('load.csv').write_text(load)
    _, warnings = run(f'{SIMULATE} {options}')
    assert all(part in warnings for part in parts) and np.isfinite(result()).all()


def test_discrete_models_take_seconds(run):
    fom, X0 = reference.random_model(0, discrete=True)
    rom = pi.ShiftBTReductor(fom.with_(sampling_time=0.1), X0).reduce(4)
    rom.save('rom.npz')
    run(f'{SIMULATE} --coefficient 1 2 --plot y.svg')
    np.testing.assert_allclose(result()[:4], [TIMES, *pi.simulate(rom, [0, 15, 15, 30], LOAD, z0=[1, 2])])
    Path('load.csv').write_text('0,1,1\n0.25,1,1')
    with pytest.raises(SystemExit, match='multiples of 0.1 s'):
        run(SIMULATE)


def test_model_without_a_bound_still_runs(run, models):
    models[2].with_(C=NumpyMatrixOperator(2 * models[2].C.matrix)).save('rom.npz')
    _, warnings = run(f'{SIMULATE} --coefficient 1 2 --plot y.png')
    assert 'no bound' in warnings and np.isfinite(result()[:4]).all() and np.isinf(result()[4:]).all()


def test_labels_stay_text_in_the_header_and_the_picture(run):
    run(f'{SIMULATE} --plot y.png', *(f'--output-label={label}' for label in ['=1+1', 'a,"b"\nc [$\\x$]', '温度']))
    with open('y.csv', encoding='utf-8') as file:
        assert next(csv.reader(file))[:5] == ['time [s]', "'=1+1", 'a,"b" c [$\\x$]', '温度', 'error bound of =1+1']


@pytest.mark.parametrize('line, load, message', [
    (SIMULATE, '0,1\n1,1', 'one for each input'), (SIMULATE, 'time,air,power\n0,1,2\n1,1,2', 'one for each input'),
    (SIMULATE, 'time,chip power [kW],air\n0,1,2\n1,1,2', 'not converted'), (SIMULATE, '1,1,2\n0,1,2', 'not decrease'),
    (SIMULATE, 'time,Air,AIR,chip power\n0,1,2,3\n1,1,2,3', 'Keep one'), (SIMULATE, '-1,1,2\n0,1,2', 'time zero'),
    (SIMULATE, 'time [weeks],chip power,air\n0,1,2\n1,1,2', 'in s, ms'),
    (f'{SIMULATE} --coefficient 1', None, 'each of the 2 columns'), (f'{SIMULATE} --plot y.xyz', None, '.png'),
    (f'{SIMULATE} --parameter h=1', None, 'no parameters'), (f'{SIMULATE} --input-label a', None, 'one label per'),
    ('simulate rom.npz load.csv --out load.csv', None, 'would overwrite'), (f'{SIMULATE}.npz', None, '.csv or'),
    ('export rom.npz --out rom.c', None, 'dt'), ('export rom.npz --out rom.txt', None, '.cir'),
    ('export rom.npz --out rom.fmu', None, 'C compiler'), ('export load.csv --out rom.cir', None, 'not a model'),
    ('example sink --out a.mat', None, 'heat-sink'), ('example heat --out a.csv', None, '.mat')])
def test_bad_input_gets_one_line_and_no_file(run, monkeypatch, line, load, message):
    monkeypatch.setenv('CC', 'no-such-compiler')
    if load:
        Path('load.csv').write_text(load)
    with pytest.raises(SystemExit, match=f'^Error: .*{message}.*$'):
        run(line)
    assert sorted(path.name for path in Path().iterdir()) == ['load.csv', 'rom.npz']


def test_export_writes_what_the_method_does(run, models):
    report, _ = run('export rom.npz --out rom.c --dt 0.1 --precision single --coefficient-label a '
                    '--coefficient-label b')
    by_command = Path('rom.c').read_bytes()
    pi.load('rom.npz').with_channels(coefficients=['a', 'b']).export('rom.c', dt=0.1, precision='single')
    assert by_command == Path('rom.c').read_bytes() and 'Guarantee' in report and 'Saved rom.h' in report


@pytest.mark.parametrize('name', [name if name == 'unstable_dense' else pytest.param(name, marks=pytest.mark.slow)
                                  for name in pi.examples.__all__])
def test_examples_read_back(run, name):
    made = getattr(pi.examples, name)()
    fom, X0 = (pi.as_lti(made[0]), made[1].to_numpy()) if isinstance(made, tuple) else (made, None)
    run(f'example {name.replace("_", "-")} --out full.mat')
    again, again_X0 = pi.read_model('full.mat')
    values = 1.0 + np.arange(sum(fom.parameters.values()))
    Ax, again_Ax = (model.A.apply(model.solution_space.ones(), mu=model.parameters.parse(values)).to_numpy()
                    for model in (fom, again))
    assert np.linalg.norm(again_Ax - Ax) <= 1e-12 * np.linalg.norm(Ax)
    assert again.sampling_time == fom.sampling_time and np.array_equal(again_X0, X0)
    assert name.replace('_', '-') in example.__doc__


def test_parametric_start_takes_values_or_coefficients(run):
    fom, X0 = reference.random_model(0)
    start = NumpyMatrixOperator(X0[:, :1]) * ProjectionParameterFunctional('a')
    pi.ShiftBTReductor(fom.with_(T=3, time_stepper=ImplicitMidpointTimeStepper(9), initial_data=start)
                       ).reduce(4).save('rom.npz')
    run(f'{SIMULATE} --parameter a=2')
    by_value = result()
    run(f'{SIMULATE} --coefficient 2')
    np.testing.assert_allclose(result(), by_value)
    run('export rom.npz --out rom.cir')
    assert 'left out' in ' '.join(Path('rom.cir').read_text().replace('*', '').split())
    with pytest.raises(SystemExit, match='a=VALUE'):
        run(SIMULATE)

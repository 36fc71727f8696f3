"""The field in the command: its guarantee, the hot spot, and the time series on a mesh without numbers."""

import csv
import re
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.io as spio
from printed import Printed
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel

from pymor_inhom import PeakErrorReductor, load, simulate
from pymor_inhom._base.text import rounded_up
from pymor_inhom.cli import main
from pymor_inhom.cli._response import field_run

N = 24
K = 20 * (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)) + 0.1 * np.eye(N)
B = np.eye(N)[:, [6, 17]]
TIMES = np.array([0, 0.1, 1, 3, 3, 4, 8])
LOAD = np.array([[9, 9, 9, 9, 0, 0, 0], [0, 0, 1, 2, 10, 10, 10]], float)
REDUCE = 'reduce rod.mat --input 0:10 0:10 --out rom.npz'
SIMULATE = 'simulate rom.npz load.csv --out y.csv'
POINTS = np.column_stack([np.arange(N), np.zeros(N), np.zeros(N)])
LINES = [('line', np.column_stack([np.arange(N - 1), np.arange(1, N)]))]


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Return a function that runs the command in a folder with a rod that has no outputs, its mesh, and a load."""
    monkeypatch.chdir(tmp_path)
    spio.savemat('rod.mat', {'K': K, 'E': np.eye(N), 'B': B})
    meshio.write_points_cells('rod.vtu', POINTS, LINES)
    write_load(TIMES, LOAD)

    def run(line):
        main(line.split())
        out, run.warnings = capsys.readouterr()
        return Printed(out)

    return run


def write_load(times, inputs):
    np.savetxt('load.csv', np.vstack([times, inputs]).T, delimiter=',')


def columns():
    with open('y.csv', newline='') as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def series(path):
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, _ = reader.read_points_cells()
        times, data, _ = zip(*map(reader.read_data, range(reader.num_steps)), strict=True)
    return points, np.array(times), {name: np.array([step[name] for step in data]) for name in data[0]}


def true_field(A, B=B, times=TIMES, inputs=LOAD, x0=None, **options):
    return simulate(LTIModel.from_matrices(A, B, np.eye(len(A)), **options), times, inputs, x0=x0)


def assert_hot_spot(field, numbers=None, name='hot spot'):
    """Compare the table with a true field, whose rows have these numbers, and return the table's bound."""
    table = columns()
    bound = table[f'error bound of {name}'].max()
    rows = np.searchsorted(numbers or range(1, len(field) + 1), table[f'equation of {name}'])
    assert np.abs(table[name] - field.max(axis=0)).max() <= bound
    assert np.abs(table[name] - field[rows, np.arange(len(rows))]).max() <= bound
    return bound


def test_the_guarantee_and_the_hot_spot(run):
    out = run(f'{REDUCE} --field-peak 0.02')
    rom = load('rom.npz')
    sentence = f'none of the {N} entries of the field is off by more than {rounded_up(rom.field_error().max())}.'
    assert sentence in out.prose and sentence in run('info rom.npz').prose and 'searched' not in out.prose
    assert rom.order < N and 'no sensors' in out.prose

    out = run(SIMULATE)
    field = true_field(-K)
    bound = assert_hot_spot(field)
    assert bound <= 0.02 and columns()['equation of hot spot'][[3, -1]].tolist() == [7, 18]
    assert out.table('Over these rows')['hot spot']['error at most'] == rounded_up(bound)
    assert 'peaks at 8 s, at the equation 18' in out.prose
    np.testing.assert_allclose(columns()['mean at input 2'], field[17], atol=0.02)


def test_both_tolerances_or_a_largest_order(run):
    run(f'{REDUCE} --sensors 1 --peak 1e-4 --field-peak 0.1')
    rom = load('rom.npz')
    assert rom.dim_output == 1 and rom.peak_error() <= 1e-4 and rom.field_error().max() <= 0.1
    run(f'{REDUCE} --order 2 --field-peak 1e-3')
    assert load('rom.npz').order <= 2 and 'misses --field-peak 0.001' in run.warnings


def test_equations_count_before_any_is_fixed(run):
    run(f'{REDUCE} --loads 7 18 --fixed 1-3 --field-peak 0.02')
    run(f'{SIMULATE} --field field.xdmf --mesh rod.vtu')
    field = true_field(-K[3:, 3:], B[3:])
    bound = assert_hot_spot(field, range(4, N + 1))
    assert columns()['equation of hot spot'][-1] == 18
    np.testing.assert_allclose(columns()['equation 7'], field[3], atol=bound)

    points, times, data = series('field.xdmf')
    assert times.tolist() == sorted(set(TIMES)) and np.array_equal(points, POINTS) and not data['field'][:, :3].any()
    np.testing.assert_allclose(data['field'][:, 3:].T, np.delete(field, 3, axis=1), atol=bound)


def test_the_bound_holds_beyond_the_ranges_and_the_window(run):
    out = run(f'{REDUCE} --initial 1 --coefficient 0:1 --horizon 2 --field-peak 0.05')
    assert 'up to time 2' in out.prose
    write_load(TIMES, 100 * LOAD)
    run(f'{SIMULATE} --coefficient 50')
    assert 0.05 < assert_hot_spot(true_field(-K, inputs=100 * LOAD, x0=np.full(N, 50))) < np.inf


@pytest.mark.slow
def test_a_box(run):
    spio.savemat('rod.mat', {'K0': K, 'K1': np.eye(N), 'E': np.eye(N), 'B': B})
    out = run(f'{REDUCE} --parameter h=0.1:5 --field-peak 0.02')
    assert 'this bound too is searched' in out.prose and 'this bound too is searched' in run('info rom.npz').prose
    run(f'{SIMULATE} --parameter h=2')
    assert assert_hot_spot(true_field(-K - 2 * np.eye(N))) <= 0.02


def test_discrete_time(run):
    A = np.eye(N) - K / 100
    spio.savemat('rod.mat', {'A': A, 'B': B / 100, 'Ts': 0.01})
    run(f'{REDUCE} --field-peak 0.02')
    run(SIMULATE)
    assert assert_hot_spot(true_field(A, B / 100, np.round(100 * TIMES), sampling_time=0.01)) <= 0.02


def test_a_start_of_its_own_is_not_bounded_by_the_ranges_of_X0(run):
    fom = LTIModel.from_matrices(-K, B, B.T)
    rom = PeakErrorReductor(fom, np.ones(N), inputs=[(0, 10)] * 2, coefficients=[(0, 1)]).reduce(field_tol=0.02)
    x0 = 30 * np.eye(N)[11]
    rom.with_initial_state(x0, T=8, time_stepper=ImplicitMidpointTimeStepper(8)).save('rom.npz')
    run(SIMULATE)
    assert 0.02 < assert_hot_spot(true_field(-K, x0=x0)) < np.inf


def test_a_structure_without_nodes(run):
    spio.savemat('rod.mat', {'K': K, 'M': np.eye(N), 'B': -B})
    assert f'{N} displacements' in run(f'{REDUCE} --rayleigh 1 0.1 --field-peak 0.05').prose
    meshio.write_points_cells('plane.vtu', POINTS[:N // 2], [('line', LINES[0][1][:N // 2 - 1])])
    run(f'{SIMULATE} --field field.xdmf --mesh plane.vtu')
    A = np.block([[0 * K, np.eye(N)], [-K, -np.eye(N) - 0.1 * K]])
    field = true_field(A, np.vstack([0 * B, -B]))[:N]
    bound = assert_hot_spot(np.abs(field), name='largest displacement')
    assert 'UX, UY of each point' in run.warnings
    expected = np.pad(field[:, -1].reshape(-1, 2), ((0, 0), (0, 1)))
    np.testing.assert_allclose(series('field.xdmf')[2]['displacement'][-1], expected, atol=bound)


@pytest.mark.slow
def test_a_long_table_never_holds_the_whole_field(run, monkeypatch):
    run(f'{REDUCE} --field-peak 0.02')
    rom, copies, times = load('rom.npz'), 500, np.linspace(0, 8, 2000)
    field = rom.certificate.field
    large = replace(field, V=np.tile(field.V, (copies, 1)), D=np.tile(field.D, (copies, 1)))
    monkeypatch.setattr('pymor_inhom.cli._model.load',
                        lambda path: rom.with_(certificate=replace(rom.certificate, field=large)))
    monkeypatch.setattr(field_run, '_errors', lambda *arguments: np.tile(rom.field_error(), copies))
    inputs = np.array([5 + 5 * np.sin(times), 5 + 5 * np.cos(times)])
    write_load(times, inputs)
    tracemalloc.start()
    run(SIMULATE)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * len(large) * len(times) / 4
    np.testing.assert_allclose(columns()['hot spot'], true_field(-K, B, times, inputs).max(axis=0), atol=0.02)


@pytest.mark.parametrize('options, message', [
    ('--field-peak 0', '--field-peak must be'), ('--field-peak 0.1 --tol 0.1', 'goes alone'),
    ('--field-peak 0.1 --peak 1 --order 3', 'goes alone'), ('--field-peak 0.1 --method shift', 'needs the method peak'),
    ('--field-peak 0.1 --peak 0.1', 'add --sensors'), ('--field-peak 1e-30', '--field-peak 1e-30 is out of reach')])
def test_bad_requests(run, options, message):
    with pytest.raises(SystemExit, match=message):
        run(f'{REDUCE} {options}')
    assert not Path('rom.npz').exists()


def test_bad_options_and_meshes_leave_all_files_alone(run, monkeypatch, capsys):
    run(f'{REDUCE} --field-peak 0.1')
    run(f'{REDUCE} --sensors 1 --peak 0.1'.replace('rom.npz', 'plain.npz'))
    run(f'{SIMULATE} --field field.xdmf --mesh rod.vtu')
    meshio.write_points_cells('long.vtu', np.vstack([POINTS, POINTS]), LINES)
    meshio.write_points_cells('rod.xdmf', POINTS, LINES)
    Path('cut.vtu').write_bytes(Path('rod.vtu').read_bytes()[:300])
    Path('down.inp').write_text('*NODE\n' + ''.join(f'{N - i}, {i}\n' for i in range(N)))
    write_load(TIMES, LOAD / 2)
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def refused(line, message):
        with pytest.raises(SystemExit, match=re.escape(message)):
            run(line)
        assert {path: path.read_bytes() for path in Path().iterdir()} == before and capsys.readouterr() == ('', '')

    for options, message in [
            ('--field field.xdmf', 'go together'), ('--mesh rod.vtu', 'go together'),
            ('--field field.vtu --mesh rod.vtu', '.xdmf'), ('--field a:b.xdmf --mesh rod.vtu', 'colon'),
            ('--field field.xdmf --mesh long.vtu', f'it has {2 * N} points, but the model has {N} equations'),
            ('--field field.xdmf --mesh cut.vtu', 'cut.vtu is damaged'),
            ('--field field.xdmf --mesh load.csv', 'not a mesh'), ('--field field.xdmf --mesh none.inp', 'No such'),
            ('--field field.xdmf --mesh down.inp', 'ascending'),
            ('--field rod.xmf --mesh rod.xdmf', 'would overwrite rod.h5')]:
        refused(f'{SIMULATE} {options}', message)
    line = f'{SIMULATE} --field field.xdmf --mesh rod.vtu'
    refused(line.replace('rom.npz', 'plain.npz'), 'with --field-peak')

    def fail(*arguments):
        raise OSError('The disk is full.')

    monkeypatch.setattr(meshio.xdmf.TimeSeriesWriter, 'write_data', fail)
    refused(line, 'disk is full')
    monkeypatch.setitem(sys.modules, 'meshio', None)
    refused(line, 'pymor_inhom[mesh]')


def test_both_files_of_a_field_lie_in_its_folder(run):
    Path('out').mkdir()
    run(f'{REDUCE} --field-peak 0.1')
    run(f'{SIMULATE} --field out/field.xdmf --mesh rod.vtu')
    assert sorted(path.name for path in Path('out').iterdir()) == ['field.h5', 'field.xdmf']
    assert series('out/field.xdmf')[2]['field'].shape == (6, N) and not Path('field.h5').exists()

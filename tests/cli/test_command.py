"""The command `pymor-inhom`, as a user types it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import constrained
import exports
import numpy as np
import pytest
import reference
import scipy.io as spio
from printed import Printed

from pymor_inhom import examples, load
from pymor_inhom._base.text import rounded_up
from pymor_inhom.cli import main
from pymor_inhom.cli._methods import METHODS

SMALL = {'A': np.array([[-1.5, 0], [0.25, -2]]), 'B': np.ones((2, 1)), 'C': np.ones((1, 2))}
RANGES = '--input -1:3 2 --coefficient 0:1 --coefficient -2:-1'


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Return a function that runs the command in a folder with the files `stable.mat` and `unstable.mat`."""
    monkeypatch.chdir(tmp_path)
    for name, growth in (('stable', None), ('unstable', 0.3)):
        matrices = reference.random_matrices(0, growth=growth)
        spio.savemat(f'{name}.mat', dict(zip([*'ABCDE', 'X0'], matrices, strict=True)))
    np.savetxt('x0.txt', np.ones(12))

    def run(line, *paths):
        main([*line.split(), *map(str, paths)])
        out, run.warnings = capsys.readouterr()
        return Printed(out)

    return run


def test_reduce_to_a_peak_error(run):
    out = run(f'reduce stable.mat {RANGES} --peak 0.5 --out rom.npz')
    rom, (fom, X0) = load('rom.npz'), reference.random_model(0)
    true = reference.peak_error(fom, rom, X0, [(-1, 3), 2], [(0, 1), (-2, -1)], reference.graded_times(100, 2))
    stated = np.array(re.findall(r'(\S+) in y\d', out.prose), dtype=float)
    assert (true <= stated).all() and (stated <= 0.5).all()
    assert f'The method peak gives order {rom.order}.' in out.prose and 'u1 from -1 to 3, u2 = 2' in out.prose
    assert out.prose.partition('Guarantee')[2].partition('Saved')[0].strip() in run('info rom.npz').prose


@pytest.mark.parametrize('method', [name for name in METHODS if name != 'peak'])
def test_reduce_by_each_method(run, method):
    out = run(f'reduce stable.mat --order 5 --method {method} --horizon 3 --initial x0.txt --input 0:1 1 --out r.mat')
    assert f'The method {method} gives' in out.prose
    rom = load('r.mat')
    assert f'{rounded_up(rom.peak_error([(0, 1), 1], [1], T=3)[0])} in y1' in out.prose


@pytest.mark.parametrize('line, method', [('stable.mat', 'shift'), ('unstable.mat', 'alpha-bounded'),
                                          ('unstable.mat --horizon 2', 'time-limited')])
def test_default_method(run, line, method):
    assert f'The method {method} gives' in run(f'reduce {line} --tol 0.1 --out rom.npz').prose
    assert load('rom.npz').error_bound.input <= 0.1


def test_stated_bounds_are_rounded_up():
    assert [rounded_up(value) for value in (0.1, 0.10001, 1234.0, 0.0)] == ['0.1', '0.101', '1.24e+03', '0']


def test_info(run):
    stable, unstable = run('info stable.mat'), run('info unstable.mat')
    assert 'order 12, continuous time. Inputs: 2, outputs: 3, initial states: 2' in stable.prose
    assert 'is stable. Its least stable pole is -0.2' in stable.prose and 'is unstable' in unstable.prose
    assert stable.table('Methods')['shift']['applies'] == 'yes'
    assert unstable.table('Methods')['shift']['applies'].startswith('no')


@pytest.mark.slow
def test_constrained_model(run):
    whole = constrained.circuit(5)
    spio.savemat('circuit.mat', {name: getattr(whole, name) for name in ('A', 'B', 'C', 'E', 'X0')})
    assert 'algebraic equations' in run('info circuit.mat').prose
    assert len(certified(run('compare circuit.mat --order 2 --quick'))) == 12


@pytest.mark.parametrize('line, message', [
    ('reduce stable.mat --out r.npz', 'exactly one of'), ('reduce stable.mat --order 2', '--out'),
    ('reduce stable.mat --order 2 --out r.txt', '.npz or .mat'), ('reduce stable.mat --order x --out r.npz', '--order'),
    ('reduce stable.mat --order 2 --out stable.mat', 'would overwrite'),
    ('reduce stable.mat --order 2 --out none/r.npz', 'No such folder'),
    ('reduce stable.mat --peak 1 --input 0:1 --out r.npz', 'each of the 2 inputs'),
    ('reduce stable.mat --peak 1 --input 1:0 --out r.npz', 'lower end first'),
    ('reduce stable.mat --peak 1 --input a:b --out r.npz', 'like 0:50'),
    (f'reduce stable.mat --peak 1e-30 {RANGES} --out r.npz', 'out of reach'),
    (f'reduce unstable.mat --peak 1 {RANGES} --out r.npz', 'horizon'),
    ('reduce unstable.mat --order 2 --method shift --out r.npz', 'needs a stable model'),
    ('reduce stable.mat --order 2 --method magic --out r.npz', '--method must be'),
    ('info absent.mat', 'absent.mat'), ('info x0.txt', 'x0.txt'), ('frobnicate', 'frobnicate'),
    ('compare stable.mat --initial absent.txt', 'absent.txt'), ('compare stable.mat --order 0', '--order'),
    ('compare stable.mat --horizon 0', '--horizon'), ('compare stable.mat --horizon 2.5 --sampling-time 1', 'whole'),
    ('compare unstable.mat --horizon 1e4', 'grows beyond.*--horizon'),
    ('compare unstable.mat --horizon 1500', 'overflows'), ('compare --fixed 1', '--fixed needs a MODEL'),
    ('reduce stable.mat --order 5.7 --out r.npz', '--order.*whole number'), ('compare --order 5.7', 'whole number'),
    ('info stable.mat --loads 261,3', 'ambiguous. Write 261:3'), ('info stable.mat --sensors 1:UX', '--sensors names'),
    ('info stable.mat --fixed a', '--fixed takes'), ('info stable.mat --rayleigh 1', '--rayleigh takes two'),
    ('info stable.mat --rayleigh 1 1', '--rayleigh does not apply'), ('info stable.mat --names K', 'like K=Kth'),
    ('info stable.mat --input-label a', 'one --input-label for each of the 2'), ('compare --out x0.txt', '.png'),
])
def test_bad_input_gets_one_line(run, line, message):
    with pytest.raises(SystemExit, match=f'^Error: .*{message}') as error:
        run(line)
    assert not re.search(r'\n|Reductor|\btol\b(?<!--tol)|horizon T|order r', str(error.value))
    assert not Path('r.npz').exists()


@pytest.mark.parametrize('line', ['--order 4', '--order 4 --horizon 2', '--order 4 --method alpha-bounded',
                                  f'--peak 1 {RANGES} --horizon 2'])
def test_reduce_says_that_a_model_is_unstable(run, line):
    run(f'reduce unstable.mat {line} --out r.npz')
    assert re.search('unstable.*pole is 0.3.*sign slip.*sampling time', run.warnings)


def test_a_stray_sampling_time(run):
    spio.savemat('m.mat', {**SMALL, 'Ts': 0.1})
    run('reduce m.mat --order 1 --no-symmetric --out r.npz')
    assert '--sampling-time 0 undoes' in run.warnings
    run('reduce m.mat --order 1 --no-symmetric --sampling-time 0 --horizon 1 --out r.npz')
    assert run.warnings == ''


def test_the_report_explains_the_order_and_what_it_replaces(run):
    first, second = (run('reduce stable.mat --order 5 --initial 300 --out r.npz').prose for _ in range(2))
    assert 'gives order 6. --order 5 counts' in first and 'replaces' not in first and 'replaces the file' in second
    with pytest.raises(SystemExit, match='r.npz is already reduced'):
        run('reduce r.npz --order 3 --out again.npz')


def test_out_is_no_file_of_a_set(run):
    Path('set').mkdir()
    for name, matrix in SMALL.items():
        spio.savemat(f'set/{name}.mat', {name: matrix})
    spio.savemat('start.mat', {'X0': np.ones(2)})
    for out in ('set/B.mat', 'start.mat'):
        with pytest.raises(SystemExit, match='would overwrite'):
            run(f'reduce set --order 1 --initial start.mat --out {out}')


def test_a_structure_by_its_nodes(run):
    exports.write(Path('job'), exports.WITH_NODES['calculix'] | {'job.mas': exports.coordinates(np.eye(6))})
    with pytest.raises(SystemExit, match='add --loads NODE:DIRECTION.*--sensors.*--rayleigh a b.*--names E=M'):
        run('info job')
    out = run('reduce --load 12:uy 30:1 --sensors 30.2 --fixed 7-7 --rayleigh 0.5 1e-3 job --input -1:1 0:2 '
              '--output-label tip --order 8 --out r.npz')
    assert 'load on node 12 UY from -1 to 1, load on node 30 UX from 0 to 2' in out.prose and 'in tip' in out.prose
    static = np.linalg.inv(exports.K[2:, 2:])[[3], 1:3]
    assert load('r.npz').transfer_function.eval_tf(0) == pytest.approx(static) and 'tip' in run('info r.npz').prose


@pytest.mark.slow
def test_a_box_of_parameters(run):
    K = np.diag([1.0] + [2] * 18 + [1]) - np.eye(20, k=1) - np.eye(20, k=-1)
    ends = np.eye(20)[:, [0, -1]]
    films = [np.diag(end) for end in ends.T]
    spio.savemat('rod.mat', {'A0': -K, 'A1': -films[0], 'A2': -films[1], 'B': ends[:, :1], 'C': ends.T})
    out = run('reduce rod.mat --parameter left=0.1:2 right=0.5 --input 0:1 --peak 0.01 --out r.npz')
    rom = load('r.npz')
    for left in (0.1, 0.7, 2):
        exact = ends.T @ np.linalg.solve(K + left * films[0] + 0.5 * films[1], ends[:, :1])
        assert np.abs(rom.transfer_function.eval_tf(0, mu=rom.parameters.parse(left)) - exact).max() <= 0.01
    assert all('left from 0.1 to 2' in text and 'searched' in text for text in (out.prose, run('info r.npz').prose))
    assert 'terms for 2 parameters' in run('info rod.mat').prose
    assert 'is stable' in run('info rod.mat --parameter h=1,2').prose
    assert 'shift gives' in run('reduce rod.mat --parameter h=1 --parameter h=2 --order 3 --out one.npz').prose
    for line, message in [('reduce rod.mat --order 2 --out r.npz', 'NAME=LOW:HIGH'), ('compare rod.mat', 'NAME=VALUE'),
                          ('info rod.mat --parameter h=1:2', 'terms for 2 parameters, but 1'),
                          ('reduce rod.mat --parameter h=1:2,1 --tol 1 --out r.npz', 'only the method peak'),
                          ('info stable.mat --parameter h=1:2', 'terms for 0'), ('compare r.npz', 'already reduced')]:
        with pytest.raises(SystemExit, match=message):
            run(line)


@pytest.mark.slow
def test_compare_with_ranges(run):
    rows = certified(run(f'compare stable.mat --order 4 --quick {RANGES} --out picture.svg'))
    assert float(rows['PeakError']['bound']) > 0 and b'<svg' in Path('picture.svg').read_bytes()


def test_file_names_are_text(run):
    name = '_[red]$\\frac{$\x1b[2J.mat'
    spio.savemat(name, SMALL)
    out = run('compare --order 1 --quick', name)
    assert '[red]$\\frac{$' in out.prose and '\x1b' not in out.text and Path('compare_methods.png').is_file()


@pytest.mark.slow
def test_progress_on_a_terminal_and_a_status_without_a_traceback(run):
    pty = pytest.importorskip('pty')
    reader, terminal = pty.openpty()
    A, B, C, _, E = examples.heat_sink()[0].to_matrices()
    spio.savemat('sink.mat', {'A': A, 'B': B, 'C': C, 'E': E})
    arguments = ['reduce', 'sink.mat', '--peak', '1e-30', '--input', '0:50', '293.15', '--out', 'r.npz']
    status = subprocess.run([sys.executable, '-m', 'pymor_inhom', *arguments], stderr=terminal).returncode
    shown = os.read(reader, 2**16).decode()
    os.close(reader)
    os.close(terminal)
    assert status == 1 and 'Reducing ... ' in shown and 'Error: The tolerance' in shown and 'Traceback' not in shown


def certified(out):
    """Check that no error is above its estimate, and no estimate above its bound; return the table."""
    rows = out.table('Results')
    for name, row in rows.items():
        chain = [float(row[key]) for key in (f'{row["norm"]} error', 'estimate', 'bound') if row[key] != 'none']
        assert all(low <= 1.01 * high for low, high in zip(chain, chain[1:], strict=False)), name
    return rows


@pytest.mark.slow
def test_compare_on_the_built_in_model(run):
    rows = certified(run('compare --quick --order 8'))
    assert len(rows) == 12 and rows['BT']['bound'] == rows['TranslatedBT']['bound'] == 'none'
    assert float(rows['ShiftBT']['L2 error']) < float(rows['BT']['L2 error']) / 10


def test_compare_lists_the_methods_that_refuse(run, tmp_path):
    A, B, C, _, _ = examples.unstable_dense().to_abcde_matrices()
    spio.savemat(tmp_path / 'm.mat', {'A': A, 'B': B, 'C': C.astype(np.uint8), 'D': 0, 'E': []})
    np.savetxt(tmp_path / 'x0.txt', np.ones(30))
    out = run('compare m.mat --initial x0.txt --sampling-time 0.1 --horizon 15')
    assert list(certified(out)) == ['AlphaBoundedBT', 'StablePartBT', 'TimeLimitedBT']
    assert re.search('Not applicable: BT; ShiftBT.*unstable.*modulus 1.68', out.prose) and '[0, 15]' in out.prose


@pytest.mark.slow
def test_compare_keeps_a_large_model_sparse(run, limits):
    limits('max_dense_size.value', 500)
    A, B, C, _, E = examples.heat(24, mass=True)[0].to_abcde_matrices()
    Path('set').mkdir()
    for name, matrix in zip('ABCE', (A, B, C, E), strict=True):
        spio.mmwrite(f'set/{name}.mtx', matrix)
    out = run('compare set --quick --order 6')
    assert list(certified(out)) == ['BT', 'SingularPerturbation', 'AlphaBoundedBT', 'TimeLimitedBT']
    assert 'Not applicable: StablePartBT' in out.prose

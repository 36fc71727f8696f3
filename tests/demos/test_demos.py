"""Run the demos as a user would, and check the numbers that they print."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from printed import Printed
from pymor.core.logger import set_log_levels

pytestmark = pytest.mark.filterwarnings('ignore:Cyclopts application invoked without tokens')

DEMOS = Path(__file__).parents[2] / 'demos'


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Return a function that runs a demo in this process, which saves the imports. Its failure is a `SystemExit`."""
    monkeypatch.syspath_prepend(DEMOS)

    def run(name, *args, data=None, pictures=1):
        monkeypatch.setenv('PYMOR_INHOM_DATA', str(data or ''))
        monkeypatch.setattr(sys, 'argv', [name, *map(str, args), '--quick', '--out', str(tmp_path / 'out')])
        try:
            runpy.run_path(str(DEMOS / f'{name}.py'), run_name='__main__')
        except SystemExit as e:
            if e.code:
                raise
        files = list((tmp_path / 'out').glob('*.png'))
        assert len(files) == pictures and all(file.stat().st_size > 10_000 for file in files)
        return Printed(capsys.readouterr().out)

    yield run
    set_log_levels({'pymor': 'WARNING'})


def script(name, *args, cwd):
    env = {key: value for key, value in os.environ.items() if key not in ('DISPLAY', 'MPLBACKEND', 'PYMOR_INHOM_DATA')}
    return subprocess.run([sys.executable, DEMOS / f'{name}.py', *args], cwd=cwd, env=env, capture_output=True,
                          text=True)


@pytest.mark.parametrize('name', ['quickstart', 'shift_bt', 'error_estimator', 'split_reduction', 'alpha_bounded_bt',
                                  'time_limited_bt', 'compare_methods', 'within_tolerance', 'released_flow'])
def test_help(run, name):
    assert 'picture' in run(name, '--help', pictures=0).prose.partition('--out')[2]


@pytest.mark.slow
def test_quickstart_as_a_script_without_a_screen(tmp_path):
    result = script('quickstart', '--quick', cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    ours, plain = Printed(result.stdout).table('L2 errors').values()
    assert ours['order'] == plain['order']
    assert float(ours['true error']) < float(ours['estimate']) < float(ours['bound']) < float(plain['true error']) / 50
    assert (tmp_path / 'demo-output' / 'quickstart.png').is_file()


@pytest.mark.slow
def test_shift_paper(run, data):
    out = run('shift_bt', data=data('beam').parent, pictures=2)
    for title in ('Table 1a: factor of ||u||', 'Table 1a: factor of ||z0||', 'Table 2a', 'Table 3a', 'Table 1b'):
        out.assert_agrees(title, rel=0.05)  # the paper prints two digits
    # One is a misprint, and the other a peak between the long steps.
    out.assert_agrees('Table 4a', rel=0.05, but=[('BT-BT', 'max'), ('AugBT', 'max')])
    assert out.column('Table 2a', 'bound') == pytest.approx([7.44, 15.3, 179], rel=2e-3)


@pytest.mark.slow
def test_shift_paper_without_data(run, tmp_path):
    out = run('shift_bt', data=tmp_path, pictures=2)
    assert all(word in out.prose for word in ('beam.mat', 'CDplayer.mat', 'SLICOT', 'PYMOR_INHOM_DATA', tmp_path.name))
    assert '(' not in str(out.table('Table 4a')) and out.column('Table 2a', 'bound').argmin() == 0
    factors = [float(out.table(f'Table 1a: factor of ||{name}||')['30']['beta=1']) for name in ('u', 'z0')]
    assert float(out.table('Table 4a')['jShiftBT, beta=1']['L2']) < np.dot(factors, np.sqrt([500, 101]))


@pytest.mark.slow
@pytest.mark.parametrize('with_data', [True, False])
def test_estimator_paper(run, request, with_data):
    out = run('error_estimator', data=with_data and request.getfixturevalue('data')('beam').parent, pictures=2)
    assert ('SLICOT' in out.prose) != with_data
    for title, rel in (('Table 1', 5e-3), ('Table 2', 1e-2), ('Table 3', 1e-3)):  # the quick time steps are long
        assert out.column(title, 'estimate') == pytest.approx(out.column(title, 'error'), rel=rel)
    assert (out.column('Table 1', 'error') < out.column('Table 1', 'bound')).all()
    assert out.column('Table 3', 'relative distance').max() < 1e-6
    if with_data:
        assert out.column('Table 1', 'estimate') == pytest.approx([2.824, 0.3426], rel=1e-3)
        assert out.column('Table 2', 'estimate')[0] == pytest.approx(0.1411, rel=1e-3)


@pytest.mark.slow
def test_split_paper(run, data):
    out = run('split_reduction', data=data('iss').parent, pictures=3)
    out.assert_agrees('Orders: ISS', rel=0)
    assert 'theta3 / theta1 = 1.4825e-06 ' in out.prose
    augmented, *split = out.column('Table 4.4', 'L2')
    assert max(split) < 1e-3 * augmented


@pytest.mark.slow
def test_split_paper_without_data(run):
    out = run('split_reduction', pictures=2)
    assert 'iss.mat was not found' in out.prose
    assert list(out.column('Orders: mass-spring-damper, case 1', 'order')) == [16, 91, 16]
    out.assert_agrees('Orders: mass-spring-damper, case 2', rel=0)
    augmented, split = out.column('Table 4.1', 'L2')
    assert augmented > 0.5 > 20 * split


@pytest.mark.slow
def test_alpha_paper(run):
    out = run('alpha_bounded_bt', pictures=3)
    out.assert_agrees('Table 2', rel=2e-4, but=[(str(j), 'usual') for j in range(1, 31)])
    assert out.column('Table 1', 'alpha-bounded').max() < 1e-11
    assert (out.column('Table 1', 'usual') == 0).sum() == 10
    assert out.column('Second model', 'alpha-bounded')[1] < 1e-10 * out.column('Second model', 'usual')[1]
    for title in ('Weighted H-infinity error of unstable_diagonal', 'Weighted H-infinity error of unstable_dense'):
        assert (out.column(title, 'error') <= out.column(title, 'bound')).all()
    usual, ours, ratio = (out.column('Shallow water, impulse', name) for name in ('usual', 'alpha-bounded', 'ratio'))
    assert ratio == pytest.approx(usual / ours, rel=0.02) and ours[6] < ours[0] / 2


@pytest.mark.slow
@pytest.mark.parametrize('with_data', [True, False])
def test_time_limited_paper(run, request, with_data):
    out = run('time_limited_bt', data=with_data and request.getfixturevalue('data')('rail_1357').parent)
    assert ('Oberwolfach' in out.prose) != with_data
    for title in ('Constant input, T', 'Constant input, order', 'Varied input'):
        for method in ('time-limited', 'plain'):
            assert (out.column(title, method) < out.column(title, f'{method}, bound')).all()
    limited, plain = (out.column('The factor epsilon', method) for method in ('time-limited', 'plain'))
    assert (limited < plain).all()
    if with_data:
        assert [*limited, *plain] == pytest.approx([1.5970e-4, 2.4867e-8, 1.0911e-3, 9.8039e-6], rel=1e-3)


@pytest.mark.slow
def test_within_tolerance(run):
    out = run('within_tolerance')
    guarantees = out.column('Errors in K', 'guarantee')
    assert (out.column('Errors in K', 'this run') <= guarantees).all() and (guarantees <= [1, 0.1, 0.001]).all()
    assert (out.column('Errors in K', 'states') <= [7, 13, 18]).all()


@pytest.mark.slow
def test_released_flow(run):
    out = run('released_flow')
    size, error, bound = (out.column('Largest values', name) for name in ('size', 'error', 'bound'))
    assert error == pytest.approx(bound, rel=0.02) and (bound < 0.01 * size).all()


def test_compare_methods_keeps_its_flags(run, tmp_path):
    np.savez(tmp_path / 'm.npz', A=np.diag([0.5, 0.2, -0.3]), B=np.ones((3, 1)), C=np.ones((1, 3)))
    np.savetxt(tmp_path / 'x0.txt', [1, 2, 3])
    out = run('compare_methods', tmp_path / 'm.npz', '--initial', tmp_path / 'x0.txt', '--order', 2,
              '--sampling-time', 0.1, '--horizon', 15)
    assert 'ShiftBT' in out.table('Results at order 2') and '[0, 15]' in out.prose


@pytest.mark.slow
def test_hot_spot(run):
    prose = run('hot_spot').prose

    def number_after(words):
        return float(prose.partition(words)[2].split()[0])

    assert 0 < number_after('largest error of a node is') <= number_after('further off than') <= 0.5
    assert number_after('none exceeds') <= 1 and number_after('lies up to') > 0.5

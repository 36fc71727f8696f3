"""The package loads on first use, so that the command starts at once."""

import subprocess
import sys

import pytest
import release

import pymor_inhom


def python(script, *arguments):
    result = subprocess.run([sys.executable, '-c', script, *map(str, arguments)], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_help_needs_no_numerical_library():
    out = python("""if True:
        import sys
        from pymor_inhom import cli
        for command in ([], *([name] for name in cli._COMMANDS)):
            cli.main([*command, '--help'])
        print(sorted(sys.modules))
    """)
    assert 'reduce' in out and not any(f"'{name}'" in out for name in ('numpy', 'scipy', 'pymor'))


@pytest.mark.slow
@pytest.mark.parametrize('module', ['cyclopts', 'numpy'])
def test_ctrl_c_during_the_imports_shows_no_traceback(module):
    script = f"""if True:
        import runpy, signal, sys
        sys.addaudithook(lambda event, args: event == 'import' and args[0] == {module!r} and signal.raise_signal(2))
        signal.signal(2, signal.default_int_handler)
        runpy.run_module('pymor_inhom', run_name='__main__')
    """
    result = subprocess.run([sys.executable, '-c', script, 'info', 'model.mat'], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (130, '')


def test_every_public_name_is_there():
    assert all(getattr(pymor_inhom, name).__name__ == name for name in pymor_inhom.__all__)
    assert {'examples', 'solvers', *pymor_inhom.__all__} <= set(dir(pymor_inhom))
    assert not hasattr(pymor_inhom, 'absent')


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason='The pickles were written by Python 3.11')
@pytest.mark.parametrize('path', sorted(release.FIXTURES.glob('pickles-*.gz')))
def test_an_old_pickle_opens_before_the_package_is_imported(path):
    script = """if True:
        import gzip, sys
        from pymor.core.pickle import loads
        stored = loads(gzip.open(sys.argv[1]).read())
        assert 'pymor_inhom' not in sys.modules
        print(type(loads(stored.pop('estimators')[0][0])).__name__)
        print(all(loads(entry[2]).certificate for entry in stored.values()))
    """
    assert python(script, path).split() == ['InitialConditionErrorEstimator', 'True']

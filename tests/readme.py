"""The README's code. As a script, this runs all of it as it stands, in order, in a fresh clone of the last commit."""

import os
import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]


def blocks(folder=ROOT):
    """Return the language and the text of each block."""
    return re.findall(r'^```(\w*)\n(.*?)^```', (folder / 'README.md').read_text(), re.DOTALL | re.MULTILINE)


def run(language, code, folder, env=None):
    """Run a block as a user would, and return all that it prints."""
    program = {'sh': ['sh', '-ec'], 'python': ['.venv/bin/python', '-c']}[language]
    result = subprocess.run([*program, code], cwd=folder, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                            text=True)
    if result.returncode:
        raise AssertionError(f'This block of the README failed:\n{code}\n{result.stdout}')
    return result.stdout


def main():
    # CI runs the tests anyway, so the README's test command only collects them here.
    env = {name: value for name, value in os.environ.items() if not name.startswith(('PYTHON', 'PYMOR'))}
    env['PYTEST_ADDOPTS'] = '--collect-only'
    with TemporaryDirectory() as folder:
        subprocess.run(['git', 'clone', '--quiet', ROOT, folder], check=True)
        for language, code in blocks(Path(folder)):
            printed = run(language, code, folder, env)
            if language == 'python' and len(printed.splitlines()) > 1:
                raise AssertionError(f'An example of the README prints more than its result:\n{printed}')
        if left := subprocess.check_output(['git', 'status', '--short'], cwd=folder, text=True):
            raise AssertionError(f'The README leaves files that git does not ignore:\n{left}')
    print('Every block of the README ran.')


if __name__ == '__main__':
    main()

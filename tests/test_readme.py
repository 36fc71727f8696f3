"""The README says what happens. `readme.py` runs it with its set-up, which takes minutes."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from printed import Printed
from readme import ROOT, blocks, run

from pymor_inhom.cli import main

MESH_TO_C, ONE_CHANGED_LINE = (code for language, code in blocks() if language == 'python')


def test_mesh_to_c(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(MESH_TO_C, {})
    assert f'# {capsys.readouterr().out}' in MESH_TO_C and 'void sink_step(' in (tmp_path / 'sink.h').read_text()


def test_one_changed_line():
    exec(ONE_CHANGED_LINE, names := {})
    error = names['fom'].output(input='[sin(40 * t[0])]') - names['y']
    assert 0 < np.sqrt(np.trapezoid((error**2).sum(axis=0), dx=0.001)) <= names['error'][0, -1] <= 1.4e-5


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which('cc'), reason='gcc is not installed')
def test_commands_and_c(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    commands, c = (code for language, code in blocks() if language == 'sh' and 'pip install' not in code)
    for line in commands.splitlines():
        program, *arguments = line.split()
        main(arguments) if program == '.venv/bin/pymor-inhom' else run('sh', line, tmp_path)
    chip = f'{np.loadtxt("sink.csv", delimiter=",", skiprows=1)[-1, 1]:.1f} K'
    assert run('sh', c, tmp_path).strip() == chip and f"the chip's {chip} after" in (ROOT / 'README.md').read_text()
    assert not capsys.readouterr().err


@pytest.mark.slow
def test_the_picture_is_of_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(MESH_TO_C, {})
    printed = Printed(subprocess.check_output([sys.executable, ROOT / 'demos' / 'mesh_to_c.py'], text=True))
    by_demo, by_readme = ((folder / 'sink.h').read_text() for folder in (tmp_path / 'demo-output', tmp_path))
    assert by_demo == by_readme and (tmp_path / 'demo-output' / 'mesh_to_c.png').is_file()
    rows = printed.table('Errors of').values()
    assert len(rows) == 3 and all(0 < float(row['this run']) <= float(row['bound']) <= 0.1 for row in rows)


def test_links():
    links = re.findall(r'\]\((?!https:)(.*?)\)', (ROOT / 'README.md').read_text())
    assert links and [link for link in links if not (ROOT / link).is_file()] == []

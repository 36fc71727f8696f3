"""The benchmark runs, and both sides of each case agree. Its times are not tested."""

import re
import subprocess
import sys
from pathlib import Path

import pytest


def run(tmp_path, *arguments):
    script = Path(__file__).parents[2] / 'demos' / 'benchmark.py'
    return subprocess.run([sys.executable, script, '--out', tmp_path, *arguments], capture_output=True, text=True,
                          timeout=300)


@pytest.mark.slow
def test_all_cases_on_small_models(tmp_path, monkeypatch):
    monkeypatch.delenv('PYMOR_INHOM_DATA', raising=False)
    result = run(tmp_path, '--quick')
    assert result.returncode == 0, result.stderr
    differences = [float(value) for value in re.findall(r'differ by ([^\s,]+)', result.stdout)]
    ratios = [float(value) for value in re.findall(r'error/bound (\S+)', result.stdout)]
    assert len(differences) >= 9 and max(differences) < 1e-2
    assert len(ratios) >= 6 and min(ratios) > 0 and max(ratios) <= 1
    assert (tmp_path / 'benchmark.png').stat().st_size > 0


@pytest.mark.slow
def test_full_case_in_processes_of_its_own(tmp_path):
    result = run(tmp_path, 'penzl')
    assert float(re.search(r'penzl +1006 .*differ by ([^\s,]+)', result.stdout)[1]) < 1e-6


@pytest.mark.slow
def test_unknown_case(tmp_path):
    result = run(tmp_path, 'nothing')
    assert result.returncode == 1 and 'no case named nothing' in result.stderr

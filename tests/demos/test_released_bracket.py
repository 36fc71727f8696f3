"""The bracket's demo keeps its promise."""

import subprocess
import sys
from pathlib import Path

import pytest
from printed import Printed


@pytest.mark.slow
def test_demo(tmp_path):
    script = Path(__file__).parents[2] / 'demos' / 'released_bracket.py'
    result = subprocess.run([sys.executable, script, '--quick', '--out', tmp_path], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    row = Printed(result.stdout).table('Errors in micrometres')['0.5']
    assert 0.1 < float(row['this run']) <= float(row['guarantee']) <= 0.5 and int(row['states']) <= 12
    assert (tmp_path / 'released_bracket.png').stat().st_size > 10_000

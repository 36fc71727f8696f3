"""The demo of a box of parameters runs, and its bounds are true and sharp."""

import subprocess
import sys
from pathlib import Path

import pytest
from printed import Printed


@pytest.mark.slow
def test_parameter_box(tmp_path):
    script = Path(__file__).parents[2] / 'demos' / 'parameter_box.py'
    result = subprocess.run([sys.executable, script, '--quick', '--out', tmp_path], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    rows = Printed(result.stdout).table('Errors in K').values()
    assert len(rows) == 4 and (tmp_path / 'parameter_box.png').stat().st_size > 10_000
    assert all(float(row['true error']) <= float(row['bound']) <= 1.2 * float(row['true error']) for row in rows)

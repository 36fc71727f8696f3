"""Export the hot spot of some thermal models as C, and tell how many nodes it needs and how long that takes."""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from cyclopts import App
from pymor.core.logger import set_log_levels

from pymor_inhom import PeakErrorReductor
from pymor_inhom.examples import heat_sink

sys.path.append(str(Path(__file__).resolve().parents[1]))  # The demos' helpers lie one folder up.
from _printing import table

from benchmarks.sources import SINK_RANGES, board, board_ranges

app = App(help_on_error=True)


@app.default
def main(*, quick: bool = False):
    """Print the length of each model's short list, its bound, the size of its object file and the time of its export.

    Parameters
    ----------
    quick
        Take the smallest model alone.
    """
    set_log_levels({'pymor': 'ERROR'})
    rows = [measured('heat_sink()', *heat_sink(), SINK_RANGES, 0.1)]
    if not quick:
        rows.append(measured('heat_sink(2)', *heat_sink(2), SINK_RANGES, 0.1))
        for columns, count in (2, 2), (4, 3), (6, 4):
            fom, X0 = board(columns, count)
            rows.append(measured(f'{fom.dim_output} dies', fom, X0, board_ranges(fom), 0.5))
    table('The hot spot in C', ['model', 'field_tol', 'states', 'listed', 'nodes', 'bound', 'bytes', 'seconds'], rows)


def measured(name, fom, X0, ranges, field_tol):
    inputs, coefficients = ranges
    rom = PeakErrorReductor(fom, X0, inputs=inputs, coefficients=coefficients).reduce(field_tol=field_tol)
    with TemporaryDirectory() as folder:
        start = perf_counter()
        rom.export(Path(folder, 'rom.c'), dt=0.01, precision='single')
        seconds = perf_counter() - start
        subprocess.run(['gcc', '-O2', '-c', 'rom.c'], cwd=folder, check=True)
        size = Path(folder, 'rom.o').stat().st_size
        header = Path(folder, 'rom.h').read_text().replace('\n//', '')
    listed, bound = re.search(r'largest of (\d+) of .*? at most ([\d.e-]*\d)', header).groups()
    return [name, field_tol, rom.order, listed, fom.order, bound, size, seconds]


if __name__ == '__main__':
    app()

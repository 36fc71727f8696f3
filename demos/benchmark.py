"""Time this package beside the same jobs on pyMOR's default solvers."""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from _benchmark_cases import CASES
from _common import OUT, benchmark, save, say, set_up, table
from cyclopts import App
from pymor.core.logger import set_log_levels

app = App(help_on_error=True)


def peak_memory():
    """Return the largest resident size of this process in GiB, where the system tells it."""
    if os.name != 'posix':
        return float('nan')
    import resource
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == 'darwin' else 2**20)


def measure(name, side, quick):
    """Run one side of a case. Return the order, the answer, the seconds of each phase and the peak memory."""
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore', FutureWarning)
    case, result = CASES[name], None
    # A short job is repeated on a fresh model, and the fastest run counts.
    for _ in range(1 if quick else 3):
        fom, X0 = (case.small if quick else case.build)()
        phases, memory = {}, []

        @contextmanager
        def clock(phase, phases=phases, memory=memory):
            start = perf_counter()
            yield
            phases[phase] = perf_counter() - start
            memory.append(peak_memory())

        answer = np.array(getattr(case, side)(fom, X0, clock))
        if result is None or sum(phases.values()) < sum(result[2].values()):
            result = fom.order, answer, phases, result[3] if result else memory[-1]
        if sum(phases.values()) > 12:
            break
    return result


def run(name, side, quick):
    """Measure in a process of its own, so that the peak memory is that of one job."""
    if quick:
        return measure(name, side, quick)
    with ProcessPoolExecutor(1, get_context('spawn')) as process:
        return process.submit(measure, name, side, quick).result()


def compare(name, quick):
    """Return the rows of a case, and whether its check passed."""
    case = CASES[name]
    order, answer, phases, memory = run(name, 'ours', quick)
    if case.peer is None:
        check = f'error/bound {answer.max():.2f}'
        return [[name, order, sum(phases.values()), None, memory, None, check]], answer.max() <= 1
    _, expected, peer_phases, peer_memory = run(name, 'peer', quick)
    difference = np.abs(answer / expected - 1).max()
    rows = [[name, order, sum(phases.values()), sum(peer_phases.values()), memory, peer_memory,
             f'differ by {difference:.0e}']]
    if len(phases) > 1:
        rows += [[f'{name}: {phase}', order, phases[phase], peer_phases[phase], None, None, ''] for phase in phases]
    return rows, difference <= case.rtol


def formatted(row):
    name, order, ours, peer, memory, peer_memory, check = row
    cells = [f'{value:.3g}' if value else '-' for value in (ours, peer, peer and peer / ours, memory, peer_memory)]
    return [name, order, *cells, check]


@app.default
def main(*cases: str, out: Path = OUT, quick: bool = False):
    """Time each case beside its peer, check that both give the same answer, and print time, ratio and peak memory.

    Parameters
    ----------
    cases
        Names of the cases to run. By default all but heat-3d, heat-3d-pardiso and million, which take long.
    out
        Folder for the picture.
    quick
        Use tiny models in one process, to see that everything runs. The figures then mean nothing.
    """
    if unknown := set(cases) - set(CASES):
        raise SystemExit(f'Error: no case named {", ".join(sorted(unknown))}. Choose from {", ".join(CASES)}.')
    set_up(out)
    rows, failed = [], []
    for name in cases or [name for name, case in CASES.items() if quick or not case.long]:
        if CASES[name].data and benchmark(CASES[name].data, f'Skipping {name}.') is None:
            continue
        new, passed = compare(name, quick)
        print(f'{name} took {new[0][2]:.3g} s', file=sys.stderr, flush=True)
        rows += new
        failed += [] if passed else [name]
    table('Seconds, and peak memory in GiB',
          ['case', 'states', 'ours', 'peer', 'ratio', 'memory', 'peer memory', 'check'], list(map(formatted, rows)))
    if len(scaling := [row for row in rows if row[0].startswith('scaling')]) > 1:
        (_, n0, t0, *_), (_, n1, t1, *_) = scaling[0], scaling[-1]
        say(f'From {n0} to {n1} states, time grows like n^{np.log(t1 / t0) / np.log(n1 / n0):.2f}.')
    if compared := [row for row in rows if row[3]]:
        figure, ax = plt.subplots(layout='constrained')
        ax.barh([row[0] for row in compared], [row[3] / row[2] for row in compared], log=True)
        ax.axvline(1, color='black')
        ax.invert_yaxis()
        ax.set_xlabel('time of the peer / our time')
        save(figure, out, 'benchmark')
    if failed:
        raise SystemExit(f'Error: the answers do not agree in {", ".join(failed)}.')


if __name__ == '__main__':
    app()

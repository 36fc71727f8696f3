"""What the command prints: paragraphs and tables, a line of progress, warnings and errors. All of it is plain text.

Warnings and errors come from the library, which speaks of Python's arguments and classes. `in_options` puts them in the
command's words.
"""

import logging
import math
import os
import re
import sys
import textwrap
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pymor_inhom.errors import ADIConvergenceError, BackendError, ConvergenceError, ExplainedError, WeakWeightError

_WIDTH = 100
_TICK = 0.2  # seconds between two updates of the line of progress
_USUAL_COLUMNS = 80  # for a terminal that does not tell its width
_INTERRUPTED = 130  # the status that shells give a program ended by Ctrl-C

# The library's remedies for these errors are settings that the command does not have.
_REMEDIES: dict[type[ExplainedError], str] = {
    ADIConvergenceError: ('If the model is unstable or hardly damped, use --method alpha-bounded or '
                          '--method time-limited.'),
    WeakWeightError: 'Give the model a --horizon.',
}
# The command's name for each argument and class that a message may mention. Logged warnings are text and have no
# fields, so these are replaced in the text, as whole words and in this order.
_GLOSSARY = {
    'loads=[(node, direction)]': '--loads NODE:DIRECTION',
    'sensors=[(node, direction)]': '--sensors NODE:DIRECTION',
    'loads=[equation]': '--loads EQUATION',
    'sensors=[equation]': '--sensors EQUATION',
    'rayleigh=(a, b)': '--rayleigh a b',
    "names={'E': 'M'}": '--names E=M',
    "names={'C': 'C'}": '--names C=C',
    'symmetric=True': '--symmetric',
    'symmetric=False': '--no-symmetric',
    'mirror each: M + M.T - diag(M)': 'give --symmetric',
    'states=True': '--states',
    'sampling_time=0': '--sampling-time 0',
    'the option sampling_time': '--sampling-time',
    'the option names': '--names',
    'the option loads': '--loads',
    'the option sensors': '--sensors',
    'the option fixed': '--fixed',
    'the option rayleigh': '--rayleigh',
    'the order r': '--order',
    'order r': '--order',
    'horizon T =': 'horizon',
    'horizon T': '--horizon',
    'before T =': 'before the time',
    'tolerance tol =': 'tolerance',
    'field_tol =': '--field-peak',
    'field_tol': '--field-peak',
    'larger tol': 'larger tolerance',
    'PeakErrorReductor': '--method peak',
    'ShiftBTReductor': '--method shift',
    'SplitReductor': '--method split',
    'AugmentedBTReductor': '--method augmented',
    'SingularPerturbationReductor': '--method perturbation',
    'TranslatedBTReductor': '--method translated',
    'AlphaBoundedBTReductor': '--method alpha-bounded',
    'StablePartBTReductor': '--method stable-part',
    'TimeLimitedBTReductor': '--method time-limited',
}


def say(text: str) -> None:
    """Print a paragraph."""
    _print(textwrap.fill(_plain(text), _WIDTH, break_on_hyphens=False, break_long_words=False))


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table whose columns are aligned to the left."""
    cells = [list(map(_cell, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ['  '.join(map(str.ljust, row, widths)).rstrip() for row in cells]
    rule = '-' * max(map(len, lines))
    _print('\n'.join([_plain(title), lines[0], rule, *lines[1:]]))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f'{value:.2e}'
    return _plain(value)


def _plain(text: object) -> str:
    from pymor_inhom._base.text import plain  # which loads the package, as the help must not

    return plain(text)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or 'utf-8'
    printable = text.encode(encoding, 'backslashreplace').decode(encoding)
    print(printable, end='\n\n', flush=True)


def warn(message: object) -> None:
    with _line.erased():
        print(f'Warning: {_plain(in_options(message))}', file=sys.stderr, flush=True)


def in_options(message: object) -> str:
    """Return an error or a warning of the library in the words of the command."""
    text = str(message)
    if isinstance(message, ExplainedError) and type(message) in _REMEDIES:
        text = message.message_with(_REMEDIES[type(message)])
    for name, option in _GLOSSARY.items():
        text = re.sub(rf'\b{re.escape(name)}(?!\w)', option, text)
    return text


def refusals() -> tuple[type[Exception], ...]:
    """Return the exceptions by which a method declines a model."""
    from pymor.core.exceptions import InversionError  # the help does without pyMOR, which is slow to load

    return ValueError, BackendError, ConvergenceError, InversionError


@contextmanager
def reporting() -> Iterator[None]:
    """End the program with one line, in place of a traceback, if its input is bad."""
    try:
        yield
    except BrokenPipeError:  # as under `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except OSError as e:
        cause = str(e)
        if e.filename:
            cause = f'{e.filename}: {e.strerror}.'
        raise SystemExit(f'Error: {_plain(cause)}') from None
    except MemoryError:
        raise SystemExit('Error: there is not enough memory for this model.') from None
    except KeyboardInterrupt:
        raise SystemExit(_INTERRUPTED) from None
    except Exception as e:
        # The first test spares a mistyped option the wait for pyMOR.
        if not isinstance(e, ValueError | ImportError) and not isinstance(e, refusals()):
            raise
        raise SystemExit(f'Error: {_plain(in_options(e))}') from None


@contextmanager
def working(task: str) -> Iterator[list[str]]:
    """Show the task, its time, the library's present step and its latest message, if there is a terminal.

    Warnings are printed once it has succeeded. The list that is yielded collects the other messages.
    """
    from pymor.core.logger import log_levels

    from pymor_inhom._base.progress import LOGGER_NAME

    progress = _Progress(task)
    warned: list[str] = []
    make_record = logging.getLogRecordFactory()

    def divert(*args: Any, **kwargs: Any) -> logging.LogRecord:
        # Each of pyMOR's loggers has a handler of its own and does not propagate, so no one handler would see all.
        record = make_record(*args, **kwargs)
        if record.name.startswith('pymor'):
            if record.levelno >= logging.WARNING:
                warned.append(record.getMessage())
            elif record.name != LOGGER_NAME:  # The notes may be printed, and must not depend on the clock.
                progress.note(record.getMessage())
            record.levelno = logging.NOTSET - 1  # below what any handler prints
        return record

    logging.setLogRecordFactory(divert)
    try:
        with _showing(progress), log_levels({'pymor': 'INFO'}):
            yield progress.notes
    finally:
        logging.setLogRecordFactory(make_record)
    for warning in dict.fromkeys(warned):
        warn(warning)


class _Progress:
    """What there is to tell about a task of the thread that makes this object."""

    def __init__(self, task: str) -> None:
        self.notes: list[str] = []
        self._task = task
        self._thread = threading.get_ident()
        self._start = time.monotonic()
        self._noted = -math.inf

    def note(self, message: str) -> None:
        self.notes.append(message)
        self._noted = time.monotonic()

    def __str__(self) -> str:
        from pymor_inhom._base.progress import present_task

        now = time.monotonic()
        parts = [f'{self._task} ... {now - self._start:.0f} s']
        since = self._start
        step = present_task(self._thread)
        if step:
            parts.append(f'{step.name} ({now - step.start:.0f} s)')
            since = step.start
        if self._noted >= since:  # An older note is about another step.
            parts.append(self.notes[-1])
        return _plain('  '.join(parts))


class _Line:
    """The terminal's last line, which holds the progress until something else is printed."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._length = 0

    def show(self, text: str) -> None:
        width = _columns() - 1  # Some terminals wrap as soon as the last column is written.
        with self._lock:
            covered = min(self._length, width)
            self._length = min(len(text), width)
            print(text[:width].ljust(covered), end='\r', file=sys.stderr, flush=True)

    @contextmanager
    def erased(self) -> Iterator[None]:
        with self._lock:
            if self._length:
                self.show('')
            yield


_line = _Line()


def _columns() -> int:
    """Return the width of standard error. `shutil` asks standard output, which may be a file."""
    with suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
    return _USUAL_COLUMNS


@contextmanager
def _showing(progress: _Progress) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    done = threading.Event()
    show_warning = warnings.showwarning

    def tick() -> None:
        while not done.wait(_TICK):
            _line.show(str(progress))

    def show_on_clean_line(*args: Any, **kwargs: Any) -> None:
        with _line.erased():
            show_warning(*args, **kwargs)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        warnings.showwarning = show_on_clean_line  # Python's own warnings, such as NumPy's, come at once
        yield
    finally:
        done.set()
        warnings.showwarning = show_warning
        ticker.join()
        _line.show('')

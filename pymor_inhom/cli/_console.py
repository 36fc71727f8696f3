"""What the command prints: paragraphs and tables, a line of progress, warnings and errors. All of it is plain text."""

import logging
import os
import shutil
import sys
import textwrap
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pymor_inhom.cli._wording import in_options
from pymor_inhom.errors import BackendError, ConvergenceError

_WIDTH = 100
_TICK = 0.2  # seconds between two updates of the line of progress
_INTERRUPTED = 130  # the status that shells give a program ended by Ctrl-C


def refusals() -> tuple[type[Exception], ...]:
    """Return the exceptions by which a method declines a model."""
    from pymor.core.exceptions import InversionError  # the help does without pyMOR, which is slow to load

    return ValueError, BackendError, ConvergenceError, InversionError


def plain(text: object) -> str:
    from pymor_inhom._base import text as words  # which loads the package, as the help must not

    return words.plain(text)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or 'utf-8'
    print(text.encode(encoding, 'backslashreplace').decode(encoding), end='\n\n', flush=True)


def say(text: str) -> None:
    _print(textwrap.fill(plain(text), _WIDTH, break_on_hyphens=False, break_long_words=False))


def warn(message: object) -> None:
    print(f'Warning: {plain(in_options(message))}', file=sys.stderr, flush=True)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [[f'{cell:.2e}' if isinstance(cell, float) else plain(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ['  '.join(map(str.ljust, row, widths)).rstrip() for row in cells]
    _print('\n'.join([plain(title), lines[0], '-' * max(map(len, lines)), *lines[1:]]))


@contextmanager
def reporting() -> Iterator[None]:
    """End the program with one line, in place of a traceback, if its input is bad."""
    try:
        yield
    except BrokenPipeError:  # as under `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except OSError as e:
        cause = f'{e.filename}: {e.strerror}.' if e.filename else e
        raise SystemExit(f'Error: {plain(cause)}') from None
    except MemoryError:
        raise SystemExit('Error: there is not enough memory for this model.') from None
    except KeyboardInterrupt:
        raise SystemExit(_INTERRUPTED) from None
    except Exception as e:
        if not isinstance(e, ValueError | ImportError) and not isinstance(e, refusals()):
            raise
        raise SystemExit(f'Error: {plain(in_options(e))}') from None


@contextmanager
def working(task: str) -> Iterator[list[str]]:
    """Show the task, its time and the latest log message while it runs, if there is a terminal.

    Warnings are printed once it has succeeded. The list that is yielded collects the other messages.
    """
    from pymor.core.logger import log_levels

    notes: list[str] = []
    warnings: list[str] = []
    make_record = logging.getLogRecordFactory()

    def divert(*args: Any, **kwargs: Any) -> logging.LogRecord:
        # Each of pyMOR's loggers has a handler of its own and does not propagate, so no one handler would see all.
        record = make_record(*args, **kwargs)
        if record.name.startswith('pymor'):
            (warnings if record.levelno >= logging.WARNING else notes).append(record.getMessage())
            record.levelno = logging.NOTSET - 1  # below what any handler prints
        return record

    done = threading.Event()
    ticker = threading.Thread(target=_show_progress, args=(task, notes, done), daemon=True)
    logging.setLogRecordFactory(divert)
    ticker.start()
    try:
        with log_levels({'pymor': 'INFO'}):
            yield notes
    finally:
        logging.setLogRecordFactory(make_record)
        done.set()
        ticker.join()
    for warning in dict.fromkeys(warnings):
        warn(warning)


def _show_progress(task: str, notes: list[str], done: threading.Event) -> None:
    if not sys.stderr.isatty():
        return
    start = time.monotonic()
    width = shutil.get_terminal_size().columns - 1
    while not done.wait(_TICK):
        line = plain(f'{task} ... {time.monotonic() - start:.0f} s  {notes[-1] if notes else ""}')
        print(line[:width].ljust(width), end='\r', file=sys.stderr, flush=True)
    print(' ' * width, end='\r', file=sys.stderr, flush=True)

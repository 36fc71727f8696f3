"""Writing files so that a failure never destroys an old one."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written, which is better known before the work."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, 'Is a folder', str(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, 'No such folder', str(path.parent))
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, 'No permission to write', str(path))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a new file, which takes the place of `path` only if the block ends without an error."""
    target = path.resolve()  # a link stays one
    temporary = target.with_name(f'.{secrets.token_hex(8)}.tmp')
    try:
        with temporary.open('xb') as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        move_into_place(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def move_into_place(finished: Path, path: Path) -> None:
    """Let a finished file take the place of `path`, and the permissions of a file that is there."""
    target = path.resolve()
    if target.exists():
        shutil.copymode(target, finished)
    finished.replace(target)

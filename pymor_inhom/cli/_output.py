"""A file that a command writes."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path

from pymor_inhom.cli._console import say


class Output:
    """A path that is checked before the work: it can be written, and is none of the files in `sources`."""

    def __init__(self, path: Path, sources: Iterable[Path | None] = (), option: str = '--out') -> None:
        self.path = path
        self._option = option
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, 'Is a folder', str(path))
        if not path.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, 'No such folder', str(path.parent))
        self._existed = path.exists()
        if not os.access(path.parent, os.W_OK) or (self._existed and not os.access(path, os.W_OK)):
            raise PermissionError(errno.EACCES, 'No permission to write', str(path))
        self.spare(sources)

    def spare(self, sources: Iterable[Path | None]) -> None:
        """Refuse to overwrite any of these files, under whichever name."""
        if self._existed and any(source and source.exists() and self.path.samefile(source) for source in sources):
            raise ValueError(f'{self._option} would overwrite {self.path}, which this command reads.')

    def report(self) -> None:
        """Say that the file has been written."""
        say(f'Saved {self.path}, which replaces the file of that name.' if self._existed else f'Saved {self.path}')

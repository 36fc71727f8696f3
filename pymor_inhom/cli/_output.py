"""A file that a command writes."""

from collections.abc import Iterable
from pathlib import Path

from pymor_inhom.cli._console import say


class Output:
    """A path that is checked before the work: it can be written, and is none of the files in `sources`."""

    def __init__(self, path: Path, sources: Iterable[Path | None] = (), option: str = '--out') -> None:
        from pymor_inhom._base.writing import check_writable  # which loads the package, as the help must not

        self.path = path
        self._option = option
        check_writable(path)
        self._existed = path.exists()
        self.spare(sources)

    def spare(self, sources: Iterable[Path | None]) -> None:
        """Refuse to overwrite any of these files, under whichever name."""
        if self._existed and any(source and source.exists() and self.path.samefile(source) for source in sources):
            raise ValueError(f'{self._option} would overwrite {self.path}, which this command reads.')

    def report(self) -> None:
        """Say that the file has been written."""
        say(f'Saved {self.path}, which replaces the file of that name.' if self._existed else f'Saved {self.path}')

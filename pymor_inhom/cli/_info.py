"""`pymor-inhom info`: what a file holds, and which methods apply."""

from pathlib import Path

from pymor_inhom.cli._options import Source


def info(file: Path, /, *, source: Source | None = None) -> None:
    """Tell a model's size, structure and stability, and which methods apply. Of a saved model, tell the guarantee.

    Parameters
    ----------
    file
        The model: a file, a folder or a zip archive, from MATLAB, NumPy, a spreadsheet or a finite element program.
    """
    from pymor_inhom.cli._description import describe

    describe(file, source or Source())

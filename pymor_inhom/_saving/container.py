"""Named arrays in a file of NumPy or MATLAB."""

from pathlib import Path

import numpy as np
import scipy.io as spio

from pymor_inhom._base.writing import check_writable, replacing
from pymor_inhom._saving.record import Entries


def check_target(path: Path) -> None:
    """Refuse a path that cannot take a saved model."""
    if path.suffix.lower() not in ('.npz', '.mat'):
        raise ValueError(f'The name of a saved model must end in .npz or .mat, got {path}.')
    check_writable(path)


def write(path: Path, entries: Entries) -> None:
    """Write the entries in their order, as text or as doubles."""
    arrays = {name: np.asarray(value, str if isinstance(value, str) else float) for name, value in entries.items()}
    with replacing(path) as file:
        if path.suffix.lower() == '.mat':
            spio.savemat(file, arrays, do_compression=True, oned_as='column')
        else:
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]

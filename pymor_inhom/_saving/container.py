"""The file of NumPy or MATLAB around the entries of a model, with its version and its checksum."""

import zlib
from pathlib import Path

import numpy as np
import scipy.io as spio

from pymor_inhom._base.writing import check_writable, replacing
from pymor_inhom._saving.record import Entries, Record

MARK = 'pymor_inhom_format'  # the entry that holds the version
VERSION = 3

# The checksum covers all that the bounds rest on. Other entries, such as the labels and the time stepping, may be
# edited, and further ones may be added.
_COVERED_NAMES = {*'ABCDE', 'X0', 'sampling_time', 'horizon', 'input_ranges', 'coefficient_ranges'}
_COVERED_PREFIXES = ('affine_', 'bound_', 'box_', 'field_', 'free_', 'master_', 'mu_', 'over_', 'start_', 'states_')
_COVERED_SINCE = 3  # in earlier versions it covers the matrices alone


def check_target(path: Path) -> None:
    """Refuse a path that cannot take a saved model."""
    if path.suffix.lower() not in ('.npz', '.mat'):
        raise ValueError(f'The name of a saved model must end in .npz or .mat, got {path}.')
    check_writable(path)


def write(path: Path, entries: Entries) -> None:
    """Write the entries in their order, as text or as doubles, and then the checksum and the version."""
    arrays = {name: _as_array(value) for name, value in entries.items()}
    arrays['checksum'] = _as_array(_checksum(Record(arrays, 'The model')))
    # The mark comes last, since a MAT file that is cut between two variables is still a valid one.
    arrays[MARK] = _as_array(VERSION)
    with replacing(path) as file:
        if path.suffix.lower() == '.mat':
            spio.savemat(file, arrays, do_compression=True, oned_as='column')
        else:
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def check_version(record: Record) -> None:
    """Refuse a record that is not ours, or that a later release wrote."""
    if MARK not in record:
        raise ValueError(f'{record.label} is not a model that ReducedModel.save wrote, or it is cut short: it has no '
                         f'{MARK}. For a full model use read_model.')
    version = record.count(MARK)
    if version > VERSION:
        raise ValueError(f'{record.label} has the format version {version}, but this release reads versions up to '
                         f'{VERSION}. Install a newer pymor_inhom.')


def was_edited(record: Record) -> bool:
    """Tell if an entry that the checksum covers has changed since the file was written."""
    saved = record.number('checksum')
    if record.count(MARK) < _COVERED_SINCE:
        return saved != _checksum_of_matrices(record)
    return saved != _checksum(record)


def _checksum(record: Record) -> int:
    covered = [name for name in record.names() if name in _COVERED_NAMES or name.startswith(_COVERED_PREFIXES)]
    total = 0
    for name in sorted(covered):
        total = zlib.crc32(name.encode() + _as_bytes(record.content(name)), total)
    return total


def _checksum_of_matrices(record: Record) -> int:
    matrices = [record.matrix(name) for name in 'ABCDE' if name in record]
    formulas = ''
    for name in 'ABCDE':
        if f'affine_{name}_terms' in record:
            matrices.append(record.matrix(f'affine_{name}_terms'))
            formulas += record.text(f'affine_{name}_formulas')
    if 'X0' in record:
        matrices.append(record.matrix('X0'))
    contents: list[str | np.ndarray] = [*matrices, record.vector('sampling_time', 1), formulas]
    return zlib.crc32(b''.join(map(_as_bytes, contents)))


def _as_array(value: np.ndarray | float | str) -> np.ndarray:
    return np.asarray(value, str if isinstance(value, str) else float)


def _as_bytes(content: str | np.ndarray) -> bytes:
    """Return text, or numbers by rows. The shape is left out, as MATLAB stores numbers and vectors as matrices."""
    if isinstance(content, str):
        return content.encode()
    return (content + 0.0).astype('<f8').tobytes()  # the sum turns -0 into 0

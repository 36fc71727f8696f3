"""Read a user's model and initial states, and name the cause if that fails."""

import codecs
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.io as spio
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.tools.io import load_matrix

_NUMBER = re.compile(r'[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)', re.IGNORECASE | re.ASCII)
_MEMBERS = ('{stem}.{name}', '{stem}.{name}.mtx', '{stem}_{name}.mtx', '{stem}/{name}.mtx')


class InputError(Exception):
    """A file cannot be used. The message says why."""


def load_model(path, sampling_time):
    """Return the model in a .mat file or a Matrix Market set, and the initial states that come with it, if any."""
    found = _read_mat(path) if path.suffix.lower() == '.mat' else _read_set(path)
    if missing := [name for name in 'ABC' if name not in found]:
        raise InputError(f'{path} has no variable {" or ".join(missing)}. It holds: {", ".join(found) or "nothing"}. '
                         'A model needs A, B and C, and may have D, E and X0.')
    # MATLAB users write [] for a matrix that is not there.
    matrices = {name: _matrix(found[name], f'{name} in {path}') for name in 'ABCDE'
                if name in found and (name in 'ABC' or 0 not in found[name].shape)}
    n, m, p = matrices['A'].shape[0], matrices['B'].shape[1], matrices['C'].shape[0]
    if n == 0 or p == 0:
        raise InputError(f'{"C" if n else "A"} in {path} is empty.')
    if 'D' in matrices and matrices['D'].shape == (1, 1) and matrices['D'].sum() == 0:
        del matrices['D']  # and 0 for no feedthrough of any size
    for name, shape in {'A': (n, n), 'B': (n, m), 'C': (p, n), 'D': (p, m), 'E': (n, n)}.items():
        if name in matrices and matrices[name].shape != shape:
            raise InputError(f'{name} in {path} has the shape {matrices[name].shape}, but the model needs {shape}.')
    name = next((name for name in ('X0', 'x0') if name in found and 0 not in found[name].shape), None)
    return (LTIModel.from_matrices(**matrices, sampling_time=sampling_time, name=path.name),
            name and _states(found[name], n, f'{name} in {path}'))


def load_states(path, order):
    """Return the initial states in a file, one in each column."""
    if path.suffix.lower() != '.mat':
        return _states(_read_matrix(path), order, path)
    found = _read_mat(path)
    names = [name for name in ('X0', 'x0') if name in found] or (list(found) if len(found) == 1 else [])
    if not names:
        raise InputError(f'{path} has no variable X0 or x0. It holds: {", ".join(found) or "nothing"}.')
    return _states(found[names[0]], order, f'{names[0]} in {path}')


def _states(values, order, source):
    X0 = _matrix(values, source)
    X0 = X0.T if X0.shape == (1, order) else X0
    if X0.shape[0] != order:
        raise InputError(f'{source} has the shape {X0.shape}, but initial states need {order} rows, one state in each '
                         'column.')
    if sps.issparse(X0) and X0.shape[1] > 1000:
        raise InputError(f'{source} holds {X0.shape[1]} states. Give at most 1000 that span those of interest.')
    return X0.toarray() if sps.issparse(X0) else X0


def _matrix(values, source):
    if values.dtype.kind not in 'biufc' or values.ndim > 2:
        raise InputError(f'{source} is not a matrix of numbers. Save plain matrices, not structs, cells or text.')
    values = sps.csc_array(values) if sps.issparse(values) else np.atleast_2d(values)
    entries = values.data if sps.issparse(values) else values
    if not np.isfinite(entries).all():
        raise InputError(f'{source} contains NaN or infinite entries.')
    if entries.imag.any():
        raise InputError(f'{source} has complex entries, but only real models are supported.')
    return values.real.astype(float)


def _head(path):
    try:
        with path.open('rb') as file:
            head = file.read(128)
    except OSError as e:
        raise InputError(f'cannot read {path}: {e.strerror}.') from None
    if not head:
        raise InputError(f'{path} is empty.')
    return head


def _read_mat(path):
    if _head(path).startswith((b'MATLAB 7.3', b'\x89HDF')):
        raise InputError(f"{path} is a MATLAB v7.3 (HDF5) file, which pyMOR cannot read. Save it again with '-v7'.")
    try:
        # The call behind LTIModel.from_mat_file, which would assert on a missing A and take B^T for a missing C.
        variables = spio.loadmat(path)
    except Exception as e:  # SciPy has no one exception for a damaged file
        raise InputError(f"{path} is damaged, or not a MATLAB file ({e}). Save it again with '-v7'.") from None
    return {name: value for name, value in variables.items() if not name.startswith('__')}


def _read_set(path):
    """Read the files of a set, given their common name, their folder or the file of A."""
    stems = [str(path), re.sub(r'([._]A|[/\\]A|^A)(\.mtx)?$', '', str(path)) or '.']
    for stem, pattern in ((stem, pattern) for stem in stems for pattern in _MEMBERS):
        files = {name: Path(pattern.format(stem=stem, name=name)) for name in (*'ABCDE', 'X0')}
        if files['A'].is_file():
            return {name: _read_matrix(file) for name, file in files.items() if name in 'ABC' or file.exists()}
    tried = ', '.join(pattern.format(stem=stems[1], name='A') for pattern in _MEMBERS)
    cause = 'is no .mat file' if path.exists() else 'does not exist'
    raise InputError(f'{path} {cause}, and no Matrix Market set has that name: looked for {tried}.')


def _read_matrix(path):
    """Read a NumPy file, a Matrix Market file or rows of numbers, with pyMOR."""
    head = _head(path)
    try:
        if path.suffix in ('.npy', '.npz'):
            return load_matrix(path)
        lines = _lines(path, head)
        market = lines[0][1].lower().startswith('%%matrixmarket')
        rows = _checked(path, lines, market)
        # pyMOR picks its reader by the suffix, and the readers take neither byte order marks nor UTF-16.
        with TemporaryDirectory() as folder:
            clean = Path(folder) / ('matrix.mtx' if market else 'matrix.txt')
            banner = [' '.join(lines[0][1].split()[:5])] if market else []
            clean.write_text('\n'.join(banner + rows) + '\n', encoding='ascii', errors='replace')
            return load_matrix(clean)
    except (OSError, UnicodeError) as e:
        raise InputError(f'{path} is damaged: {e}') from None


def _lines(path, head):
    """Return the lines that are not blank, with their numbers."""
    encoding = 'utf-16' if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else 'utf-8-sig'
    text = path.read_text(encoding, errors='replace')  # only comments hold other letters
    if '\0' in text:
        raise InputError(f'{path} is not a text file in UTF-8, or in UTF-16 with a byte order mark.')
    lines = [(number, ' '.join(line.split())) for number, line in enumerate(text.split('\n'), 1) if line.strip()]
    if all(line[0] in '%#' for _, line in lines):
        raise InputError(f'{path} holds no numbers.')
    return lines


def _checked(path, lines, market):
    """Return the lines of numbers. SciPy's Matrix Market reader would take 1,5 and 1.0D+3 for 1 without a word."""
    rows = [(number, line.split()) for number, line in lines if line[0] not in '%#']
    width, banner = len(rows[0][1]), lines[0][1].lower().split()
    if market:
        width = 2 * ('coordinate' in banner) + 1 + ('complex' in banner) - ('pattern' in banner)
    for i, (number, words) in enumerate(rows):
        for word in words:
            if not _NUMBER.fullmatch(word):
                raise InputError(f'{path}, line {number}: {word[:30]!r} is not a number. Write numbers like -1.5e-3, '
                                 'and separate them by spaces.')
            if market and 'integer' in banner and not word.lstrip('+-').isdigit():
                raise InputError(f'{path}, line {number}: {word!r} is not an integer, as the first line promises.')
        if len(words) != width and (i or not market):
            raise InputError(f'{path}, line {number}: expected {width} numbers, found {len(words)}.')
    return [' '.join(word.removeprefix('+') for word in words) for _, words in rows]

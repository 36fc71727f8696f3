"""`read_model`: a full model and its initial states, from the files that other tools write. `read` has the steps."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_inhom._base.deferred import Deferred
from pymor_inhom._base.progress import task
from pymor_inhom._problem.conversion import labelled, numbered
from pymor_inhom.io._assembly.forms import assemble
from pymor_inhom.io._assembly.labels import find_labels
from pymor_inhom.io._assembly.model import build_model, find_sampling_time
from pymor_inhom.io._assembly.options import ReadOptions, checked_options
from pymor_inhom.io._assembly.roles import assign_roles
from pymor_inhom.io._assembly.states import find_initial_states
from pymor_inhom.io._nodes import Place
from pymor_inhom.io._search import find_content


def read_model(path: str | os.PathLike, *, sampling_time: float | None = None, names: Mapping[str, str] | None = None,
               symmetric: bool | None = None, loads: Iterable[Place] | None = None,
               sensors: Iterable[Place] | None = None, fixed: Iterable[Place] | None = None,
               rayleigh: Sequence[float] | None = None) -> tuple[LTIModel, np.ndarray | None]:
    """Read a model, and the initial states that come with it.

    The model is `E x' = A x + B u`, the heat conduction `E x' + K x = B u`, or the structure
    `M x'' + D x' + K x = B u`. Its output is `y = C x + D u`, or `y = C x + Cv x'` for a structure. Names may be in
    either case and within a struct. A vector for `M` or `E` is a diagonal, and one number for `X0` is a uniform start.
    What was taken for what is logged, and a matrix of the model's size that is left gets a warning.

    Parameters
    ----------
    path
        A file of MATLAB, Octave, NumPy, Dymola or Nastran, or a substructure of Abaqus. Or a set of files with one
        matrix each, such as Abaqus, ANSYS and CalculiX write, given by its folder, by the name that its files share,
        or by one of them. CalculiX's deck belongs beside its matrices. Files may be gzipped or in a zip archive.
    sampling_time
        The time step of a discrete-time model, or zero for continuous time. By default `Ts` or `dt` of the file, and
        zero if it has neither.
    names
        Maps our names to those of variables or files, as in `{'K': 'Kth', 'E': 'Cth'}`.
    symmetric
        `True` mirrors the matrices of which one triangle is stored, and `False` takes them as they are. It is needed
        only if the format does not say.
    loads, sensors
        Make `B` and `C`, in place of the file's. Each entry is `(node, direction)`, with a number or a name such as
        `'UY'` for the direction, or the number of an equation, counted from 1 before any is fixed.
    fixed
        The nodes to clamp. An entry `(node, direction)` fixes one direction. Where no file tells the nodes, a number
        is that of an equation. Equations that are empty in all square matrices are fixed anyway.
    rayleigh
        `(a, b)` gives a structure the damping `a M + b K`, in place of the file's.

    Returns
    -------
    fom
        The model, in first-order form, with the labels of its channels if the file has any. Sparse matrices stay
        sparse. Terms `A0`, `A1`, ... give the parametric model with `A = A0 + p[0] A1 + ...`, and likewise for the
        other matrices. It hands the numbers of its nodes on to a model that is reduced with `field_tol`.
    X0
        The file's `X0` or `x0` with one initial state in each column, or `None`.

    Raises
    ------
    FileNotFoundError
        If there is no such file, folder or set.
    ValueError
        If the file is damaged or ambiguous, lacks a matrix, or has no such node or direction. The message names the
        file, and the line where there is one.
    TooLargeError
        If it declares or unpacks to more than :func:`~pymor_inhom.io.limits.file_limits` allows.
    ImportError
        If it is a MAT file of version 7.3 and h5py is not installed.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     np.savez(f'{folder}/rod.npz', Kth=[[2, -1], [-1, 1]], Cth=[3, 3], T0=300)
    ...     names = {'K': 'Kth', 'E': 'Cth', 'X0': 'T0'}
    ...     fom, X0 = read_model(f'{folder}/rod.npz', names=names, loads=[2], sensors=[1])
    >>> fom.order, fom.dim_input, X0.ravel()
    (2, 1, array([300., 300.]))
    """
    options = checked_options(sampling_time, names, symmetric, loads, sensors, fixed, rayleigh)
    reading = read(Path(path), options)
    return reading.fom, reading.X0


@dataclass(frozen=True)
class Reading:
    """A model, its initial states, and the files that they were read from."""

    fom: LTIModel
    X0: np.ndarray | None
    paths: list[Path]


@task('Reading the model')
def read(path: Path, options: ReadOptions, initial: Path | float | None = None) -> Reading:
    """Read a model. A file or a uniform value as `initial` takes the place of its `X0`."""
    path = path.expanduser()

    # Parse the files, and tell which variable is which matrix. This needs no loads, sensors or damping.
    content = find_content(path, options.names)
    roles = assign_roles(content.variables, content.nodes, options.names, str(path))

    # Fit the matrices together with the supports, loads and sensors.
    sampling_time = find_sampling_time(roles, options.sampling_time)
    assembly = assemble(roles, options)
    fom = build_model(assembly, sampling_time)

    # Add what else the files tell, and report what was taken and what was left.
    X0 = find_initial_states(assembly, initial)
    labels = find_labels(assembly, fom, X0)
    roles.report(sizes={assembly.size, fom.order}, has_mass='E' in assembly.matrices)
    fom = labelled(fom.with_(name=path.absolute().name), **labels)
    equations = assembly.equations
    if equations.nodes is not None or not equations.free.all():
        # Only a field needs the numbering, which takes seconds for many shells.
        fom = numbered(fom, Deferred(partial(equations.numbering, with_velocities=assembly.is_structure)))

    paths = [path, *(Path(file.label) for file in content.files)]
    if isinstance(initial, Path):
        paths.append(initial)
    return Reading(fom, X0, paths)

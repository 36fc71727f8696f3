"""The largest value of a field at each time of a run, and where it is."""

from dataclasses import dataclass

import numpy as np

from pymor_inhom._base.progress import task
from pymor_inhom.cli._response.field_run import FieldRun
from pymor_inhom.io._nodes import TRANSLATIONS


@dataclass(frozen=True, eq=False)
class HotSpot:
    """The `values` are at the `places`, which are the numbers of nodes or equations, as `place_name` says.

    The largest value of the full model is within `error` of each. It may be at another place, where the reduced model
    is at most twice that below its own largest value.
    """

    name: str
    values: np.ndarray
    place_name: str
    places: np.ndarray
    error: float


@task('Finding the hot spot')
def find_hot_spot(run: FieldRun) -> HotSpot:
    """Return the largest entry, or the largest displacement of a structure: the longest vector of any node."""
    numbering = run.numbering
    vector_rows = numbering.rows(TRANSLATIONS)
    weights = numbering.weights[vector_rows.ravel()]
    is_displacement = run.field.is_displacement
    has_vectors = is_displacement and vector_rows.size > 0

    def lengths(components: np.ndarray) -> np.ndarray:
        return np.linalg.norm(components.reshape(*vector_rows.shape, -1), axis=1)

    values, positions = [], []
    for block in run.blocks():
        if has_vectors:
            block = lengths(weights @ block)
        elif is_displacement:
            block = np.abs(block)
        values.append(block.max(axis=0))
        positions.append(block.argmax(axis=0))

    numbers, errors = numbering.owners, run.errors
    if has_vectors and np.isfinite(errors).all():
        errors = lengths(abs(weights) @ errors)
    if has_vectors:
        numbers = numbering.nodes
    return HotSpot(name='largest displacement' if is_displacement else 'hot spot', values=np.concatenate(values),
                   place_name='node' if numbering.has_nodes else 'equation', places=numbers[np.concatenate(positions)],
                   error=float(errors.max()))

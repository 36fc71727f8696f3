"""The field of a model with a box of parameters: its rows on the master, and its errors at sampled times."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymor_inhom._peak.sampling import sampled_peak
from pymor_inhom._problem.parametric.affine import Affine
from pymor_inhom._problem.parametric.symmetric import SymmetricModel

_CHUNK_ENTRIES = 2**18  # the errors of all nodes are formed in chunks that fit the cache


class Projected(NamedTuple):
    """A Galerkin projection of the master, and its basis `V` there."""

    model: SymmetricModel
    V: np.ndarray


@dataclass(frozen=True, eq=False)
class BoxField:
    """The field of the master is `inner @ x + boundary @ w`."""

    inner: np.ndarray
    boundary: np.ndarray

    def rows(self, V: np.ndarray) -> np.ndarray:
        """Return the field's matrix for the states `[x, w]` of the projection on `V`."""
        return np.hstack([self.inner @ V, self.boundary])

    def watching(self, nodes: np.ndarray, projected: Projected) -> SymmetricModel:
        """Return the projected model with these entries of the field as further outputs."""
        return with_further_outputs(projected, self.inner[nodes], self.boundary[nodes])

    def sampled_peaks(self, samples: np.ndarray, signals: int) -> np.ndarray:
        """Return the `sampled_peak` of each entry, given the samples of the master's states `[x, w]`."""
        times, columns, states = samples.shape
        rows = np.hstack([self.inner, self.boundary])
        count = max(_CHUNK_ENTRIES // (times * columns), 1)
        peaks = []
        for first in range(0, len(rows), count):
            of_nodes = samples.reshape(-1, states) @ rows[first:first + count].T
            peaks.append(sampled_peak(of_nodes.reshape(times, columns, -1), signals))
        return np.concatenate(peaks)


def with_further_outputs(projected: Projected, inner: np.ndarray, boundary: np.ndarray) -> SymmetricModel:
    """Return the model with the outputs `inner @ x + boundary @ w` of the master's states after its own."""
    model, V = projected
    own, added = model.C.shape[0], len(inner)

    def extended(M: Affine, rows: np.ndarray) -> Affine:
        above = M.map(lambda term: np.pad(term, ((0, added), (0, 0))))
        return above + Affine.constant(np.pad(rows, ((own, 0), (0, 0))))

    of_drives = np.pad(boundary, ((0, 0), (model.dim_input, 0)))
    return replace(model, C=extended(model.C, inner @ V), D=extended(model.D, of_drives))


def without_further_outputs(model: SymmetricModel, outputs: int) -> SymmetricModel:
    """Return the model with its first so many outputs."""
    return replace(model, C=Affine.of(model.C.map(lambda C: C[:outputs])),
                   D=Affine.of(model.D.map(lambda D: D[:outputs])))

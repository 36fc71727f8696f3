"""Galerkin projections of a symmetric master without parameters, fitted as for a box of one value.

Balancing spreads its error evenly over all directions of the inputs. A peak error adds up those of all sources, and a
fit to that sum needs about a tenth fewer states where there are many.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla
from pymor.parameters.base import Mu

from pymor_inhom._base.logs import get_logger
from pymor_inhom._compressors.box.modes import SymmetricMaster
from pymor_inhom._linalg.dense.hammarling import is_diagonal
from pymor_inhom._master.compressed import CompressedMaster
from pymor_inhom._peak.box import column_weights
from pymor_inhom._peak.field.nodes import watched_for, watched_rows
from pymor_inhom._peak.reference import MinimalMaster
from pymor_inhom._problem.dense_model import DenseModel
from pymor_inhom._problem.parametric.affine import Affine
from pymor_inhom._problem.parametric.symmetric import Boundary, SymmetricModel
from pymor_inhom.reductors._peak import pod
from pymor_inhom.reductors._peak.ranking import Ranking, Truncation
from pymor_inhom.reductors._peak.request import PeakRequest, Tolerances
from pymor_inhom.reductors._peak.subspace_fit import SubspaceFit, fitted_times

_SAFE_SHARE = 0.9  # of the target; the bound lies up to 8% above the fit's samples, and a miss costs a second bound
_TIGHTER = 0.97  # after a miss, the aim falls by this factor more than the bound has asked for
_ADDED_ROWS = 64  # the most that one miss adds to those that a fit watches
_logger = get_logger('pymor_inhom.fit')


def has_modes(master: MinimalMaster) -> bool:
    """Tell if the compressor has found the modes of a symmetric model."""
    origin = master.origin
    if origin.system.discrete or not isinstance(origin, CompressedMaster):
        return False
    return is_diagonal(origin.system.pencil.standard_matrix())


class GalerkinBases:
    """The `fit` of subspaces of the master that a peak master was cut from, which :func:`has_modes`.

    Of a field, or of outputs that outnumber the states, the fit watches only some rows.
    """

    def __init__(self, master: MinimalMaster, request: PeakRequest, tolerances: Tolerances) -> None:
        self._request = request
        self._whole = whole = master.with_all_outputs(of_origin=True)
        self._growth = master.origin.weight.rate
        self._scales = tolerances.with_nodes(len(whole.C) - len(tolerances.outputs))

        own = len(tolerances.outputs) if len(tolerances.outputs) <= whole.order else 0
        self._always = np.arange(own)
        self._nodes = np.arange(0)
        self._decomposition = None
        if own < len(whole.C):
            symmetric = self._symmetric(self._always)
            weights = column_weights(request.inputs, request.coefficients)
            self._decomposition = pod.of_responses(symmetric, [Mu()], Mu(), weights, fitted_times(symmetric, request.T))
            self._nodes = own + watched_rows(whole.C[own:] / self._scales[own:, None], self._decomposition.basis)
        self.fit = self._new_fit()

    def watch_worst(self, bounds: np.ndarray, r: int) -> bool:
        """Let the fit of order `r` watch the rows whose bounds exceed their tolerances most. Tell if any is new."""
        ratios = bounds / self._scales
        worst = np.argsort(-ratios)[:_ADDED_ROWS]
        watched = np.append(self._always, self._nodes[:watched_for(r)])
        new = np.setdiff1d(worst[ratios[worst] > 1], watched)
        if len(new):
            self._always = np.append(self._always, new)
            self.fit = self._new_fit()
        return len(new) > 0

    def _new_fit(self) -> SubspaceFit:
        request, rows = self._request, np.append(self._always, self._nodes)
        return SubspaceFit(self._symmetric(rows), request.T, [Mu()], Mu(), request.coefficients, request.inputs,
                           self._scales[rows], len(self._nodes), self._decomposition)

    def _symmetric(self, rows: np.ndarray) -> SymmetricMaster:
        whole = self._whole
        rates = self._growth - whole.A.diagonal()
        model = _as_symmetric(whole.with_outputs(whole.C[rows], whole.D[rows]))
        return SymmetricMaster(model, self._growth, decay=rates.min(), fastest=rates.max())

    def fitted(self, r: int, target: float) -> Truncation:
        """Return a projection of order `r`.

        Its fit ends once the scaled error is safely below the target, or has no hope to. For a target of zero it goes
        on.
        """
        if target == 0:
            _, Z = self.fit.improve(self.fit.first(r), 0.0)
        else:
            _, Z = self.fit.attempt(self.fit.first(r), _SAFE_SHARE * target)
        return self.truncation(Z)

    def truncation(self, Z: np.ndarray) -> Truncation:
        """Return the projection on a subspace in the coordinates of its modes, whose error is quick to bound."""
        _, V = self.fit.projection(Z)
        whole = self._whole.with_outputs(self._whole.C[:0], self._whole.D[:0])
        poles, modes = spla.eigh(V.T @ whole.A @ V, driver='evd')
        V = V @ modes[:, ::-1]
        model = replace(whole.project(V, V), A=np.diag(poles[::-1]))
        return Truncation(model, V, V, V.T, of_origin=True)


class GalerkinRanking(Ranking):
    """Has Galerkin projections alone."""

    def __init__(self, master: MinimalMaster, request: PeakRequest, tolerances: Tolerances) -> None:
        super().__init__(master, request, tolerances)
        self._bases = GalerkinBases(master, request, tolerances)
        self._order = master.model.order

    def best(self, largest: int) -> Truncation:
        return self._bases.fitted(min(largest, self._order), target=0.0)

    def smallest(self, largest: int) -> Truncation | None:
        bases = self._bases
        largest = min(largest, self._order)
        target = self._share_left()
        if target <= 0:
            return None
        aim = _SAFE_SHARE * target
        Z = bases.fit.lowest(aim, largest)
        while True:
            error, Z = bases.fit.attempt(Z, aim)
            is_largest = Z.shape[1] == largest
            if error > aim and not is_largest:
                Z = bases.fit.widened(Z, error, aim, largest)
                continue
            truncation = bases.truncation(Z)
            ratio = self._scaled_bound(truncation)
            _logger.info(f'With {Z.shape[1]} states, the bound is {ratio:.3g} times the tolerance.')
            if ratio <= 1:
                return truncation
            can_improve = 0 < error <= aim and Z.size > 0 and np.isfinite(ratio)
            if not can_improve:
                return None
            if bases.watch_worst(self._all_bounds(truncation), Z.shape[1]):
                aim *= _TIGHTER
            else:  # the times miss something, and probably as much at the next try
                aim = _TIGHTER * error * max(target / (target + ratio - 1), 0.5)


def _as_symmetric(model: DenseModel) -> SymmetricModel:
    no_boundary = Boundary(rates=np.zeros(0), B=Affine.constant(model.B[:0]), X0=model.X0[:0])
    return SymmetricModel(K=Affine.constant(-model.A),
                          E=Affine.constant(np.eye(model.order)),
                          B=Affine.constant(model.B),
                          C=Affine.constant(model.C),
                          D=Affine.constant(model.D),
                          X0=model.X0,
                          boundary=no_boundary)

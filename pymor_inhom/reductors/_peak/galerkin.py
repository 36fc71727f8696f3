"""Galerkin projections of a symmetric master without parameters, fitted as for a box of one value.

Balancing spreads its error evenly over all directions of the inputs. A peak error adds up those of all sources, and a
fit to that sum needs about a tenth fewer states where there are many.
"""

from dataclasses import dataclass

import numpy as np
from pymor.parameters.base import Mu

from pymor_inhom._compressors.box.modes import SymmetricMaster
from pymor_inhom._linalg.dense.hammarling import is_diagonal
from pymor_inhom._master.compressed import CompressedMaster
from pymor_inhom._peak.reference import MinimalMaster
from pymor_inhom._problem.dense_model import DenseModel
from pymor_inhom._problem.parametric.affine import Affine
from pymor_inhom._problem.parametric.symmetric import Boundary, SymmetricModel
from pymor_inhom.reductors._peak.request import PeakRequest
from pymor_inhom.reductors._peak.subspace_fit import SubspaceFit

_SAFE_SHARE = 0.9  # of the target; the bound lies up to 8% above the fit's samples, and a miss costs a second bound
_FIRST_EVALUATIONS = 30  # bring most of what a fit gains
_LATER_GAIN = 1.25  # all further ones seldom lower its error by a larger factor


@dataclass(frozen=True, eq=False)
class GalerkinBases:
    """The `model` that the peak master was cut from, without its weight, and the fit of its subspaces."""

    model: DenseModel
    fit: SubspaceFit

    @staticmethod
    def of(master: MinimalMaster, request: PeakRequest, rows: np.ndarray, scales: np.ndarray
           ) -> 'GalerkinBases | None':
        """Return them for these `rows` of the outputs, if the compressor has found the modes of a symmetric model."""
        origin = master.origin
        system = origin.system
        if system.discrete or not isinstance(origin, CompressedMaster):
            return None
        weighted_A = system.pencil.standard_matrix()
        if not is_diagonal(weighted_A):
            return None
        whole = master.with_all_outputs(of_origin=True)
        model = whole.with_outputs(whole.C[rows], whole.D[rows])
        rates = -weighted_A.diagonal()
        symmetric = SymmetricMaster(_as_symmetric(model), origin.weight.rate, decay=rates.min(), fastest=rates.max())
        fit = SubspaceFit(symmetric, request.T, [Mu()], Mu(), request.coefficients, request.inputs, scales,
                          for_field=master.bases is None)
        return GalerkinBases(model, fit)

    def basis(self, r: int, target: float) -> np.ndarray:
        """Return `r` orthonormal columns.

        Their fit ends once the scaled error is safely below the target, or has no hope to.
        For a target of zero it goes on.
        """
        aim = _SAFE_SHARE * target
        error, Z = self.fit.improve(self.fit.first(r), aim, _FIRST_EVALUATIONS)
        if aim == 0 or error <= _LATER_GAIN * aim:
            _, Z = self.fit.improve(Z, aim)
        _, V = self.fit.projection(Z)
        return V


def _as_symmetric(model: DenseModel) -> SymmetricModel:
    no_boundary = Boundary(rates=np.zeros(0), B=Affine.constant(model.B[:0]), X0=model.X0[:0])
    return SymmetricModel(K=Affine.constant(-model.A),
                          E=Affine.constant(np.eye(model.order)),
                          B=Affine.constant(model.B),
                          C=Affine.constant(model.C),
                          D=Affine.constant(model.D),
                          X0=model.X0,
                          boundary=no_boundary)

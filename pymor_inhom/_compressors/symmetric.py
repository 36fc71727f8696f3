r"""The compressor for heat, diffusion and RC networks, where `E` and `-A` are symmetric and positive definite.

One rational Krylov space `V`, orthonormal in `E`, holds `E^-1 B`, `E^-1 C^T` and `X0`. The master is the Galerkin
projection on it, in the basis of its modes. With the residuals `r` of both sides in the norm of `E^-1`, and if no pole
is slower than `low`,

    |H(i w) - H_master(i w)| <= |r_C(w)| |r_B(w)| / |i w + low|.

The residual of a state outside the space includes what the space misses of it.

The same holds on the `Rays`, where it gives a bound at every instant. A master for any output leaves `C` out of the
space, so that `r_C` is the whole output.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import EPS, combine, inner, stack, wrap
from pymor_inhom._base.distance import Distance
from pymor_inhom._compressors.any_output import Outputs
from pymor_inhom._compressors.projection import Projection, Stage, decay_rates
from pymor_inhom._compressors.rays import POLE_SHARE, Rays
from pymor_inhom._linalg.pencil.pencil import MatrixPencil
from pymor_inhom._problem.system import System
from pymor_inhom.solvers._lyapunov.krylov import Aim, ModalProjection, galerkin, suits_galerkin
from pymor_inhom.solvers._lyapunov.stopping import Limits

_BETWEEN_SAMPLES = 1.5  # how much larger a residual can be there
_CHEAP_WIDTH = 64  # up to so many columns, the dense work on a space is small beside its solves
_ONE_SIDE_COST = 4  # a column costs ADI about so many times as much, since its one residual needs all the digits
_RELATION_ROUNDING = 4 * EPS  # of `A V = E V H + E U G`, relative to the fastest rate


def compress(system: System, X0: VectorArray | None, limits: Limits) -> Iterator[Stage]:
    """Yield the master after each round of solves. For any state, the outputs' residual alone gets all the digits."""
    pencil = system.pencil
    sources = [system.C]
    starts = 0
    aim: Aim = 'gramian'
    if X0 is not None:
        aim = 'transfer'
        sources += [system.B, pencil.apply_E(X0)]
        starts = len(X0)
        if _is_lopsided(len(system.C), len(system.B) + starts):
            return
    if not isinstance(pencil, MatrixPencil) or not suits_galerkin(pencil):
        return
    for accuracy, model in galerkin(pencil, stack(sources).to_numpy(), limits, aim, starts):
        yield Stage(accuracy, partial(_project_both_sides, system, pencil, model))


def compress_any_output(system: System, X0: VectorArray | None, limits: Limits) -> Iterator[Stage]:
    """Yield the masters whose space grows from the inputs and these starts alone."""
    pencil = system.pencil
    if X0 is None or not isinstance(pencil, MatrixPencil) or not suits_galerkin(pencil):
        return

    @cache  # as all stages are asked about the same outputs
    def dual_norms(outputs: Outputs) -> np.ndarray:
        diagonal = np.ones(pencil.dim) if pencil.E is None else pencil.E.diagonal()
        return outputs.inverse_norms(diagonal, lambda X: pencil.solve_E(wrap(X)).to_numpy())

    def project(model: ModalProjection) -> Projection:
        projection = _project(system, pencil, model, holds_outputs=False)
        return replace(projection, for_outputs=partial(_with_outputs, projection, model, dual_norms))

    sources = stack([system.B, pencil.apply_E(X0)])
    for accuracy, model in galerkin(pencil, sources.to_numpy(), limits, 'states', len(X0)):
        yield Stage(accuracy, partial(project, model))


def _is_lopsided(outputs: int, sources: int) -> bool:
    """Tell if a space for both sides would cost more than ADI on the cheaper one alone."""
    return outputs + sources > max(_CHEAP_WIDTH, _ONE_SIDE_COST * min(outputs, sources))


def _project(system: System, pencil: MatrixPencil, model: ModalProjection, holds_outputs: bool) -> Projection:
    V = model.vectors()

    def residuals(b: np.ndarray) -> np.ndarray:
        return _BETWEEN_SAMPLES * np.linalg.norm(model.residuals(b), axis=1)

    def energy_norms(X: VectorArray) -> np.ndarray:
        if len(X) == 0:
            return np.zeros(0)
        return np.sqrt(np.abs(X.pairwise_inner(pencil.apply_E(X))))

    def residuals_of_states(X: VectorArray) -> np.ndarray:
        z = inner(V, pencil.apply_E(X))
        outside = energy_norms(X - combine(V, z))
        return np.minimum(residuals(z) + outside, energy_norms(X))

    if holds_outputs:
        C = model.sources[:, :len(system.C)]
        output_residuals = residuals(C)
    else:
        C = inner(V, system.C)
        output_residuals = residuals_of_states(pencil.solve_E(system.C))
    # The distance for a state of norm one in E, at each frequency and for each output.
    outputs = output_residuals / model.gaps[:, None]

    def distance(states: VectorArray | None, power: int = 0) -> Distance:
        sizes = residuals_of_states(pencil.solve_E(system.B) if states is None else states)
        # The outputs agree at time zero, as the space holds one side. So a derivative only multiplies the error by s.
        return Distance.of_samples(model.frequencies, outputs[:, :, None] * sizes[:, None, :], power)

    largest_mass = 1.0 if pencil.E is None else abs(pencil.E).sum(axis=0).max()
    any_state = np.linalg.norm(Distance.of_samples(model.frequencies, outputs).energy) * np.sqrt(largest_mass)
    slowest, fastest = decay_rates(pencil)
    return Projection(np.diag(-model.rates), inner(V, system.B), C.T, test_basis=lambda: V, trial_basis=lambda: V,
                      distance=distance, state_distance=float(any_state), rounding=EPS * (8 + fastest / slowest),
                      rates=(slowest, fastest))


def _project_both_sides(system: System, pencil: MatrixPencil, model: ModalProjection) -> Projection:
    projection = _project(system, pencil, model, holds_outputs=True)
    outputs = len(system.C)

    @cache
    def distances() -> np.ndarray:
        rays = _RayResiduals.of(model, projection)
        of_outputs, of_sources = np.hsplit(rays.residuals, [outputs])
        dual_solutions, primal_solutions = np.hsplit(rays.solutions, [outputs])
        weights = rays.weights(len(system.B), of_sources.shape[1])
        left_out = of_outputs.T @ (weights * of_sources / rays.gaps)
        # Rounding also leaves the residuals not quite orthogonal to the space.
        return left_out + rays.rounding * dual_solutions.T @ (weights * primal_solutions)

    return replace(projection, modal_peak=lambda states: _columns_for(states, distances(), len(system.B)))


def _with_outputs(projection: Projection, model: ModalProjection, dual_norms: Callable[[Outputs], np.ndarray],
                  outputs: Outputs) -> Projection:
    """Return the projection with these outputs, and with their distance at every instant."""
    inputs = projection.B.shape[1]
    rays = _RayResiduals.of(model, projection)
    of_states = (rays.weights(inputs, rays.residuals.shape[1]) * rays.residuals / rays.gaps).sum(axis=0)
    distances = np.outer(dual_norms(outputs), of_states)
    assert projection.trial_basis is not None
    return replace(projection, C=outputs.read(projection.trial_basis().to_numpy()),
                   peak=lambda states: _columns_for(states, distances, inputs))


def _columns_for(states: VectorArray | None, distances: np.ndarray, inputs: int) -> np.ndarray:
    """Return the distances for the inputs, or else for the starts that the space was made for."""
    if states is None:
        return distances[:, :inputs]
    return distances[:, inputs:]


class _RayResiduals(NamedTuple):
    """Norms for `E` at the nodes of the `rays`, with a row for each node and a column for each source of the space.

    Attributes
    ----------
    solutions, residuals
        Those of the projection's solutions, and of their residuals. The latter include `rounding` times the former.
    gaps
        One column: no pole of the full model is nearer to a node.
    """

    rays: Rays
    solutions: np.ndarray
    residuals: np.ndarray
    gaps: np.ndarray
    rounding: float

    @staticmethod
    def of(model: ModalProjection, projection: Projection) -> '_RayResiduals':
        _, fastest = projection.rates
        decay = model.low / 2
        rays = Rays.of(decay, max(fastest, model.rates.max(initial=0)))
        solutions = np.sqrt(np.abs(rays.s[:, None] + model.rates) ** -2.0 @ model.sources ** 2)
        rounding = _RELATION_ROUNDING * fastest
        residuals = np.linalg.norm(model.residuals(model.sources, rays.s), axis=1) + rounding * solutions
        gaps = POLE_SHARE * (rays.radii + model.low - decay)
        return _RayResiduals(rays, solutions, residuals, gaps[:, None], rounding)

    def weights(self, inputs: int, columns: int) -> np.ndarray:
        """Return those of the quadrature for so many inputs, and then for the starts, as columns."""
        is_input = np.arange(columns) < inputs
        return np.where(is_input, self.rays.for_integral[:, None], self.rays.for_value[:, None])

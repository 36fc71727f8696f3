"""The compressor for structures: one real factorisation serves all frequencies.

With `D = a M + b K + F F^T`, the dynamic stiffness is

    Z(s) = (1 + b s) K + (s^2 + a s) M + s F F^T,

so the Krylov space of `K^-1 M`, from the static deflections under the loads, the sensors and `F` and from the starts,
approximates the responses at every `s`. Galerkin projection keeps all three matrices definite. If `r_c` and `r_f` are
the least residuals of a sensor and a source in that space, in the norm of `K^-1`, then on the imaginary axis

    |H(s) - H_master(s)| <= 2 |r_c(s)| |r_f(s)| / min |1 + b s + (s^2 + a s) tau|,

where `tau` ranges over the eigenvalues of `K^-1 M`. A weighted structure is one of the same form, with the stiffness
`Z(alpha)`. See docs/methods/structures.md.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.logs import get_logger
from pymor_inhom._base.threads import serial_blas
from pymor_inhom._compressors.projection import Stage
from pymor_inhom._compressors.structure import galerkin
from pymor_inhom._compressors.structure.lanczos import Lanczos
from pymor_inhom._compressors.structure.weighted import InitialMotion, WeightedStructure
from pymor_inhom._linalg.structure.pencil import StructurePencil
from pymor_inhom._problem.system import System
from pymor_inhom.errors import UnstableModelError
from pymor_inhom.solvers.limits import max_dense_size

_logger = get_logger('pymor_inhom.structure')
_ENLARGEMENT = 1.2  # of the basis from one stage to the next, which is the most work that is wasted
_EARLY_ENLARGEMENT = 1.5  # the same while the error is as large as the response
_FIRST_BLOCKS = 4  # of the first stage; fewer resolve not even the lowest mode
_CONVERGING = 1e-3  # an accuracy that serves most requests
_USUAL_SIZE = 500  # vectors of a basis that has reached it
_LARGEST_SIZE = 1000  # and of one that has not
_RINGING = 0.02  # if even the fastest mode is damped less, each mode needs a vector of its own
_EXHAUSTED = 750  # up to so many unknowns, such a structure gets them all
_RINGING_SIZE = 200  # and a larger one gets so many
_MOST_BLOCKS = 12  # with many ports, a basis may have this many blocks whatever its size
_LAST_ACCURACY = 1e-9  # about the rounding of the damping matrix, as it acts on the lowest modes of a mesh
_BESIDE_DRIFT = 1e-2  # a free body's drift dwarfs its vibration, which takes these further digits
_ANNOUNCED = 10**6  # entries of a basis from which a stage takes long enough to be reported
_HORIZON = ('Give a horizon T: TimeLimitedBTReductor, PeakErrorReductor, peak_error and the error estimator take one, '
            'and then hold on [0, T].')


def compress(system: System, X0: VectorArray | None) -> Iterator[Stage]:
    """Yield projections on ever larger Krylov spaces, or nothing unless the system is a structure."""
    pencil = system.pencil
    if not isinstance(pencil, StructurePencil) or not pencil.structure.damping.can_be_weighted(pencil.alpha):
        return
    _require_stable(pencil)

    any_output = system.any_output and X0 is not None
    with serial_blas():
        structure = WeightedStructure(pencil, system.B, system.C)
        motions = [structure.initial_motion(None)]
        if X0 is not None:
            motions.append(structure.initial_motion(X0))
        first = _first_block(structure, motions, any_output)
        most_if_converging = _most_vectors(structure, first.shape[1], converging=True)
        most_otherwise = _most_vectors(structure, first.shape[1], converging=False)
        lanczos = Lanczos(structure, first, max(most_if_converging, most_otherwise))

    goal = _LAST_ACCURACY
    if pencil.structure.free:
        goal *= _BESIDE_DRIFT
    size = min(_FIRST_BLOCKS * lanczos.width, most_if_converging)
    while True:
        with serial_blas():
            relation = lanczos.extend(size)
            accuracy = galerkin.accuracy(structure, relation, None if X0 is None else motions, any_output)
        size = len(relation.V)
        if size * pencil.dim >= _ANNOUNCED:
            _logger.info(f'{size} Lanczos vectors leave a relative error of about {accuracy:.1e}.')

        converging = accuracy <= _CONVERGING
        most = most_if_converging if converging else most_otherwise
        last = accuracy <= goal or size >= most or lanczos.width == 0
        all_modes = last and not converging and structure.dimension <= max_dense_size() // 2
        yield Stage(accuracy, partial(galerkin.project, structure, relation, all_modes))
        if last:
            return

        enlargement = _ENLARGEMENT if accuracy < 1 else _EARLY_ENLARGEMENT
        size = min(int(np.ceil(enlargement * size)), most)


def _first_block(structure: WeightedStructure, motions: list[InitialMotion], any_output: bool) -> np.ndarray:
    """Return the displacements from which the Krylov space grows."""
    forces = [structure.damping.dampers]
    if not any_output:
        forces = [*structure.sensors, *forces]
    displacements = [motion.positions for motion in motions]
    for motion in motions:
        if motion.velocities is None:
            forces.append(motion.momenta)
        else:
            displacements.append(motion.velocities)
    block = np.hstack([structure.deflections(np.hstack(forces)), structure.condense(np.hstack(displacements))])
    if block.any():
        return block[:, block.any(axis=0)]
    # All responses are zero, so any vector will do.
    return structure.deflections(structure.M.diagonal()[:, None])


def _most_vectors(structure: WeightedStructure, width: int, converging: bool) -> int:
    """Return the size at which a basis with blocks of this width ends. Dense methods take seconds at each of them."""
    if converging:
        most = _USUAL_SIZE
    elif structure.top_damping_ratio < _RINGING and structure.dimension > _EXHAUSTED:
        most = _RINGING_SIZE
    else:
        most = _LARGEST_SIZE
    most = max(most, _MOST_BLOCKS * width)
    return min(most, max_dense_size() // 2)


def _require_stable(pencil: StructurePencil) -> None:
    structure = pencil.structure
    alpha = pencil.alpha
    if structure.free and alpha <= 0:
        raise UnstableModelError.because(
            'The structure has rigid-body modes: its stiffness matrix is singular to rounding, so it drifts under a '
            'load, with a pole at 0.', _HORIZON, pole=-alpha)
    if alpha == 0 and not structure.damping.damps_all_modes:
        pole = complex(pencil.known_poles()[0])
        raise UnstableModelError.because(
            f'The structure has no damping, so it never comes to rest: it has the pole {pole:.6g}.',
            _HORIZON, pole=pole)
    try:
        pencil.stiffness_factors()
    except InversionError:
        # A real pole lies beyond the weight. For a free body, rounding in K has put it there.
        raise UnstableModelError.because(
            f'The structure has a real pole beyond {alpha:.6g}, as far as the digits of its stiffness matrix tell.',
            'Choose a shorter horizon.', pole=2 * abs(alpha)) from None

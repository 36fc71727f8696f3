"""A small model in coordinates that decouple its modes, and in which its states are of size one.

The decoupling is that of Bavely and Stewart (1979): poles stay together in a block of the real Schur form whenever
separating them would take an ill-conditioned change of coordinates. So multiple poles are no special case.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_inhom._base.arrays import EPS
from pymor_inhom._export.hot_spot import HotSpot
from pymor_inhom._export.ports import Ports, sizes_of
from pymor_inhom._export.record import ExportRecord
from pymor_inhom._problem.dense_model import DenseModel

_LARGEST_COUPLING = 100.0  # of a change of coordinates that separates two blocks; it costs two digits at most


def decoupled(model: ExportRecord, ports: Ports, hot_spot: HotSpot | None = None) -> tuple[DenseModel, list[slice]]:
    """Return the model in modal form, with states of size one, and the states of each block.

    The entries of a `hot_spot` become further outputs, after the model's own.
    """
    system = DenseModel.of(model.lti, ports.X0)
    if hot_spot:
        system = system.with_outputs(np.vstack([system.C, hot_spot.C]), np.vstack([system.D, hot_spot.D]))
    modal, blocks = modal_form(system)
    sizes = state_sizes(modal, blocks, ports, model.horizon)
    B = modal.B / sizes[:, None]
    C = modal.C * sizes
    X0 = modal.X0 / sizes[:, None]
    return replace(modal, B=B, C=C, X0=X0), blocks


def modal_form(model: DenseModel) -> tuple[DenseModel, list[slice]]:
    """Return the same model with a block diagonal `A`, and the states of each block."""
    balanced, (scale, _) = spla.matrix_balance(model.change, permute=False, separate=True)
    # The Schur form of a stiff matrix keeps the digits of the slow poles if the fast states come first.
    speeds = np.abs(balanced).sum(axis=1)
    fast_first = np.argsort(-speeds, kind='stable')
    T, V = spla.schur(balanced[np.ix_(fast_first, fast_first)])

    blocks = []
    start = 0
    while start < len(T):
        stop = _split_off(T, V, start)
        blocks.append(slice(start, stop))
        start = stop

    A = T
    if model.discrete:
        A = T + np.eye(len(T))
    B = np.linalg.solve(V, (model.B / scale[:, None])[fast_first])
    X0 = np.linalg.solve(V, (model.X0 / scale[:, None])[fast_first])
    C = (model.C * scale)[:, fast_first] @ V
    return replace(model, A=A, B=B, C=C, X0=X0), blocks


def _split_off(T: np.ndarray, V: np.ndarray, start: int) -> int:
    """Decouple the smallest block from `start` on that allows it, in place, and return where it ends."""
    stop = _end_of_pole(T, start)
    while stop < len(T):
        block = slice(start, stop)
        rest = slice(stop, None)
        X, factor, _ = spla.lapack.dtrsyl(T[block, block], T[rest, rest], -T[block, rest], isgn=-1)
        if np.abs(X).max() <= _LARGEST_COUPLING * factor:
            V[:, rest] += V[:, block] @ X / factor
            T[block, rest] = 0
            break

        # The nearest pole joins the block. If LAPACK cannot move it there, the next one in the form does.
        distances = np.abs(_poles(T[rest, rest])[:, None] - _poles(T[block, block]))
        nearest = stop + distances.min(axis=1).argmin()
        T[:], V[:], _ = spla.lapack.dtrexc(T, V, nearest + 1, stop + 1)  # LAPACK counts from one
        stop = _end_of_pole(T, stop)
    return stop


def _end_of_pole(T: np.ndarray, start: int) -> int:
    """Return where the real pole or the complex pair at `start` ends."""
    if start + 1 < len(T) and T[start + 1, start] != 0:
        return start + 2
    return start + 1


def _poles(T: np.ndarray) -> np.ndarray:
    """Return the pole in the upper half-plane for each state of a real Schur form."""
    imaginary = np.sqrt(np.abs(T.diagonal(-1) * T.diagonal(1)))
    for_both_states = np.append(imaginary, 0) + np.append(0, imaginary)
    return T.diagonal() + 1j * for_both_states


def state_sizes(model: DenseModel, blocks: list[slice], ports: Ports, horizon: float) -> np.ndarray:
    """Return a power of two for each state: roughly the size that its block reaches for the signals of these ports.

    Simulators have absolute tolerances, and `float` has a narrow range, so exported states are divided by these.
    """
    from_start = np.abs(model.X0) @ sizes_of(ports.coefficients)
    from_input = np.abs(model.B) @ sizes_of(ports.inputs) / rates(model, blocks, horizon)
    sizes = from_start + from_input
    for block in blocks:
        sizes[block] = sizes[block].max()
    _, exponents = np.frexp(sizes)
    return np.ldexp(1.0, exponents)


def rates(model: DenseModel, blocks: list[slice], horizon: float) -> np.ndarray:
    """Return for each state how fast its block moves. An integrator counts as the slowest of the other blocks."""
    change = model.change
    norms = np.empty(len(change))
    for block in blocks:
        norms[block] = np.abs(change[block, block]).max()

    slowest = 1 / horizon
    moving = norms[norms > len(norms) * EPS * norms.max()]
    if len(moving):
        slowest = max(slowest, moving.min())
    if slowest == 0:  # Neither the poles nor the window give a scale of time.
        slowest = 1.0
    return np.maximum(norms, slowest)

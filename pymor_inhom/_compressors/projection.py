"""What a compressor delivers.

A compressor is a generator function `compress(system, X0)` of `Stage`s, each more accurate than the one before. Whoever
needs more accuracy takes more of them, so a result never depends on what was asked before. `X0` holds the initial
states in working coordinates, or is `None` if the projection is to serve any state. A compressor that yields nothing
leaves the system to the next one. It raises `UnstableModelError` unless the system is asymptotically stable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.distance import Distance
from pymor_inhom._compressors.any_output import Outputs
from pymor_inhom._compressors.starts import KnownStarts
from pymor_inhom._linalg.pencil.pencil import Pencil
from pymor_inhom._linalg.pencil.spectrum import spectrum


class DistanceFunction(Protocol):
    def __call__(self, states: VectorArray | None, power: int = 0) -> Distance:
        """Return the distance of the free responses from any states, or for `None` that of the responses to `B`.

        The responses are multiplied by this `power` of `s`, which is zero or one; see :class:`Distance`.
        """


@dataclass(frozen=True, eq=False)
class Projection:
    """The stable model `z' = A z + B u`, `y = C z + D u`, `z(0) = W^T E x0`, or its discrete counterpart.

    Attributes
    ----------
    A, B, C
        Dense matrices. Methods are quickest, and keep most digits, if `A` is diagonal or in real Schur form.
    test_basis, trial_basis
        Return `W` and `V`, with `W^T E V = I`. Each is called only if the basis is needed, and then once. Without a
        `trial_basis`, that of a reduced model is solved for when a user asks for it. Without a `test_basis`,
        there must be a `trial_basis` and `starts`.
    distance
        What the projection leaves out, in exact arithmetic.
    state_distance
        A bound of the L2 norm of all outputs' distance, for the free response from any state of norm one.
    rounding
        The relative change of the responses that the rounding of the compressor may have caused.
    rates
        The slowest decay rate of the full model and the largest modulus of its poles; see :func:`decay_rates`.
    sides
        For a `W` whose coordinates hide them: the sizes of the full model's responses without any cancellation. `gain`
        holds the products of the norms of `E^T L` and `R`, and `energy` those of `E^T L` and the states.
    peak
        If the compressor has one: a bound at every instant, rounding included, of the distance for some states, or for
        `None` of that for all inputs of modulus one.
    starts
        In place of a test basis: `z(0)` for the columns of `X0`. The projection then serves their span alone.
    modal_peak
        If `A` is diagonal: like `peak`, for a master that is used as it is, without a truncation.
    for_outputs
        If the system asks for `any_output`: returns this projection with other outputs, and with their distances for
        the inputs and for `X0`. That of a time derivative leaves out what the outputs differ by at time zero.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    test_basis: Callable[[], VectorArray] | None
    trial_basis: Callable[[], VectorArray] | None
    distance: DistanceFunction
    state_distance: float
    rounding: float
    rates: tuple[float, float]
    sides: Callable[[VectorArray | None, int], Distance] | None = None
    peak: Callable[[VectorArray | None], np.ndarray | float] | None = None
    starts: KnownStarts | None = None
    modal_peak: Callable[[VectorArray | None], np.ndarray] | None = None
    for_outputs: 'Callable[[Outputs], Projection] | None' = None


class Stage(NamedTuple):
    """A projection that is formed only if it is wanted, even after later stages, and about its relative distance."""

    accuracy: float
    project: Callable[[], Projection]


def decay_rates(pencil: Pencil) -> tuple[float, float]:
    """Estimate the distance of a large pencil's poles from the boundary of stability, and their largest modulus."""
    ends = spectrum(pencil.continuous())
    if pencil.discrete:
        slow_poles = (1 + ends.slow) / (1 - ends.slow)
        return float(1 - np.abs(slow_poles).max()), 1.0
    return ends.decay, ends.high

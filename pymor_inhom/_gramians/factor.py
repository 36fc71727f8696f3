"""The factor of a Gramian, with what is known of its accuracy."""

from dataclasses import dataclass

from pymor.vectorarrays.interface import VectorArray

from pymor_inhom.solvers._lyapunov.dense import Extension


@dataclass(frozen=True, eq=False)
class FactorError:
    """What the residual tells of a foreign factor: one from a preset or from a solver that the user chose.

    Attributes
    ----------
    missing
        The leading columns that the factor lacks.
    unseen
        A few vectors that are as large as the further ones, in whatever direction those point.
    noise
        The root of a bound of the Gramian's error, rounding included.
    """

    missing: VectorArray
    unseen: VectorArray
    noise: float


@dataclass(frozen=True, eq=False)
class Factor:
    """`Z` with `Z Z^T` close to a Gramian.

    Attributes
    ----------
    rounding
        Effect of rounding on a product with `Z`, relative to the norms of both sides.
    state_rounding
        The same for a product with any state, if that is more.
    extend
        For an observability factor of ours: continues it into a reduced model.
    foreign
        For any other factor: its error. It may be the root of a rounded Gramian, which has half the digits.
    graded
        If each row is accurate beside its own size, so that products round as their entries tell, not their norms.
    accuracy
        For a master's: the share of the largest singular value below which others may be the compressor's doing.
    """

    Z: VectorArray
    rounding: float
    state_rounding: float = 0.0
    extend: Extension | None = None
    foreign: FactorError | None = None
    graded: bool = False
    accuracy: float = 0.0

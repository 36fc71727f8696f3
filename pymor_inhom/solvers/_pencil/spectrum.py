"""What a few Krylov steps reveal of the poles of a large pencil."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_inhom._base.arrays import EPS, combine, frobenius, inner, right_svd
from pymor_inhom._base.caches import WeakCache
from pymor_inhom.errors import BackendError
from pymor_inhom.solvers._dense.stability import SCATTER, checked_pole, decay, margin, unstable
from pymor_inhom.solvers._pencil.pencil import Pencil

_CONVERGED = 1e-3  # the relative residual at which a Ritz value counts as a pole
_DAMPED = 1e-3  # the damping ratio from which such a pole is stable beyond doubt
_UNDAMPED = 1e-6  # a Ritz value with a smaller damping ratio may stand for a pole that is not stable
_PROMISING = 1e-2  # the relative residual below which such a value is followed up
_NEWTON_STEPS = 6  # of Rayleigh quotient iteration, which needs about three from there
_INDEPENDENT = 1e-10  # the relative singular value from which a direction is no rounding error
_BESIDE_ORIGIN = 1e3  # poles within this multiple of `Pencil.origin` are too close together, seen from there


def _arnoldi(apply: Callable[[VectorArray], VectorArray], start: VectorArray, steps: int
             ) -> tuple[VectorArray, np.ndarray, np.ndarray]:
    """Return the basis, the Ritz values and their relative residuals."""
    U, H = start.space.empty(reserve=steps), np.zeros((steps + 1, steps))
    v = start * (1 / frobenius(start))
    for k in range(steps):
        U.append(v)
        v = apply(v)
        size = frobenius(v)
        for _ in range(2):
            h = U.inner(v)
            v.axpy(-1.0, U.lincomb(h))
            H[:k + 1, k] += h[:, 0]
        H[k + 1, k] = frobenius(v)
        if not H[k + 1, k] > 50 * EPS * size:
            break
        v.scal(1 / H[k + 1, k])
    values, vectors = spla.eig(H[:len(U), :len(U)])
    residuals = H[len(U), len(U) - 1] * np.abs(vectors[-1])
    return U, values, residuals / np.maximum(np.abs(values), np.finfo(float).tiny)


def outer_poles(pencil: Pencil, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the poles of largest modulus; also return the relative residuals."""
    return _arnoldi(lambda v: pencil.solve_E(pencil.apply_A(v)), pencil.probe(), min(steps, pencil.dim))[1:]


def poles_near(pencil: Pencil, s: float, steps: int) -> tuple[VectorArray, np.ndarray, np.ndarray]:
    """Estimate the poles next to `s`; also return the basis and the relative residuals."""
    lu = pencil.shifted(s)
    U, values, residuals = _arnoldi(lambda v: lu.solve(pencil.apply_E(v), False), pencil.probe(),
                                    min(steps, pencil.dim))
    return U, s + 1 / values[values != 0], residuals[values != 0]


@dataclass(frozen=True)
class Spectrum:
    """The ends of the spectrum of a continuous-time pencil."""

    low: float  # smallest modulus
    high: float  # largest modulus
    slow: np.ndarray  # well-converged poles next to the origin
    oscillatory: bool

    @property
    def decay(self) -> float:
        return max(float(np.abs(self.slow.real).min()), margin(self.low))


# Both searches are seeded, so what they find depends on the pencil alone.
_spectra: WeakCache[Pencil, Spectrum] = WeakCache()
_dominant_poles: WeakCache[Pencil, tuple[complex, np.ndarray]] = WeakCache()


def spectrum(pencil: Pencil) -> Spectrum:
    """Estimate the ends of the spectrum, and raise if an unstable pole shows up next to the origin."""
    if pencil not in _spectra:
        _spectra[pencil] = _estimate_spectrum(pencil)
    return _spectra[pencil]


def _estimate_spectrum(pencil: Pencil) -> Spectrum:
    try:
        fast, _ = outer_poles(pencil, 10)
    except InversionError:  # only the mass matrix of a Cayley transform can be singular here
        raise unstable(complex(np.inf), False) from None
    high = 1.1 * float(np.abs(fast).max())  # Arnoldi's estimate comes from below
    point = pencil.origin
    U, near, residuals = poles_near(pencil, point, 12)
    nearest = np.abs(near).min()
    if nearest < SCATTER * high:
        point = point if nearest > _BESIDE_ORIGIN * point else 0.0
        integrates = pencil.has_pole(point)
        if integrates or (integrates is None and nearest <= margin(high)):
            raise unstable(0j, False)
        if point == 0 and integrates is not None:
            U, near, residuals = poles_near(pencil, point, 12)
            nearest = np.abs(near).min()
    slow = near[(residuals < _CONVERGED) | (np.abs(near) == nearest)]
    if (slow.real > -_DAMPED * np.abs(slow)).any():
        Ritz(pencil, U, False).refuse_unstable(high)
    oscillatory = any((np.abs(poles.imag) > np.abs(poles.real)).any() for poles in (fast, slow))
    return Spectrum(float(nearest), max(high, nearest), slow, oscillatory)


class Ritz:
    """Approximate poles from the span of some vectors, tested against `E U` so that any `E` will do."""

    def __init__(self, pencil: Pencil, vectors: VectorArray, trans: bool) -> None:
        self.pencil, self.trans = pencil, trans
        norms = vectors.norm()
        vectors = vectors * (1 / np.where(norms > 0, norms, 1))
        s, Q = right_svd(pencil.apply_E(vectors, trans))
        keep = s > _INDEPENDENT * s[0]
        self.U = combine(vectors, Q[:, keep] / s[keep])
        self.EU, self.AU = pencil.apply_E(self.U, trans), pencil.apply_A(self.U, trans)
        self._gramian = self.EU.gramian()
        self.values, self.vectors = spla.eig(np.linalg.solve(self._gramian, self.EU.inner(self.AU)))

    def weights(self, W: VectorArray) -> np.ndarray:
        """Return how much of the residual `W` lies in each mode."""
        coefficients = np.linalg.solve(self._gramian, inner(self.EU, W))
        return np.linalg.norm(np.linalg.lstsq(self.vectors, coefficients, rcond=None)[0], axis=1)

    def _pair(self, i: int) -> tuple[VectorArray, float]:
        """Return the real and imaginary part of a Ritz vector, and the norm of its residual."""
        z, y = self.values[i], self.vectors[:, i]
        parts, scaled = np.column_stack([y.real, y.imag]), np.column_stack([(z * y).real, (z * y).imag])
        return self.U.lincomb(parts), frobenius(self.AU.lincomb(parts) - self.EU.lincomb(scaled))

    def refuse_unstable(self, norm: float) -> None:
        """Raise if a suspicious Ritz value leads to a pole that is not stable.

        Ritz values of a stable non-normal pencil may lie anywhere, so only a converged one counts.
        """
        z = self.values
        suspects = np.flatnonzero((z.real > -_UNDAMPED * np.abs(z) - EPS * norm) & (z.imag >= 0))
        if len(suspects) == 0:
            return
        quality = [self._pair(int(i))[1] / (abs(z[i]) + margin(norm)) for i in suspects]
        if min(quality) > _PROMISING:
            return
        i = int(suspects[np.argmin(quality)])
        pole = _converged_pole(self.pencil, complex(z[i]), self._pair(i)[0], self.trans)
        if pole is not None and pole.real > -_DAMPED * abs(pole):
            pole = _checked(self.pencil, pole, norm)
            if pole.real >= 0:
                raise unstable(pole, False)


def _converged_pole(pencil: Pencil, pole: complex, parts: VectorArray, trans: bool) -> complex | None:
    """Return the pole to which inverse iteration leads from a Ritz pair, unless it does not or is clearly stable.

    The residual is that of `(A - s E)^-1 E`, in which the fast poles of a stiff pencil count for nothing.
    """
    x = parts.lincomb(np.array([[1], [1j]])) if pole.imag else parts[0]
    for _ in range(_NEWTON_STEPS):
        try:
            lu = pencil.shifted(pole, keep=False)
            for _ in range(2):
                previous = x * (1 / frobenius(x))
                x = lu.solve(pencil.apply_E(previous.real, trans), trans)
                if pole.imag:
                    x = x + lu.solve(pencil.apply_E(previous.imag, trans), trans) * 1j
        except InversionError:
            return pole
        except BackendError:
            return None
        quotient = previous.inner(x).item()
        error = frobenius(x - previous * quotient) / abs(quotient) ** 2
        pole += 1 / quotient
        if pole.real + error + abs(1 / quotient) < -_DAMPED * abs(pole):
            return None
        if error <= margin(abs(pole)):
            return pole
    return pole if error < _CONVERGED * abs(pole.real) or pencil.has_pole(pole) else None


def _checked(pencil: Pencil, pole: complex, norm: float) -> complex:
    """Return :func:`checked_pole`. Without entries to look at, the error is that of the largest pole, `norm`."""
    def is_pole(point: complex) -> bool:
        distance = abs(point - pole)
        found = distance < SCATTER * norm and pencil.has_pole(point)
        return distance <= margin(norm) if found is None else bool(found)

    return checked_pole(pole, pencil.discrete, is_pole)


def dominant_pole(pencil: Pencil) -> tuple[complex, np.ndarray]:
    """Estimate the least stable pole of any pencil; also return other poles found on the way.

    It may miss a pole, so whoever relies on it must still check the weighted pencil for stability.
    """
    if pencil not in _dominant_poles:
        _dominant_poles[pencil] = _search_dominant_pole(pencil)
    return _dominant_poles[pencil]


def _search_dominant_pole(pencil: Pencil) -> tuple[complex, np.ndarray]:
    if (known := pencil.known_poles()) is not None:
        return complex(known[0]), known
    outer, residuals = outer_poles(pencil, 60 if pencil.discrete else 20)
    found = outer if pencil.discrete else outer[residuals < _CONVERGED]
    s, top = pencil.origin, float(np.abs(outer).max())
    if not pencil.discrete and _is_blurred(pencil, s) and pencil.has_pole(0.0) is False:
        s = 0.0
    for _ in range(5):
        _, near, residuals = poles_near(pencil, s, 20)
        # A Ritz value that has not converged is a pole only in want of a better one, and then proves no growth.
        converged = near[residuals < _CONVERGED]
        best = near[np.argmin(residuals)]
        if len(converged) == 0 and (len(found) == 0 or pencil.discrete):
            converged = np.array([best if pencil.discrete else complex(min(best.real, 0), best.imag)])
        found = np.concatenate([found, converged])
        worst = found[np.argmin(decay(found, pencil.discrete))]
        if pencil.discrete or worst.real < 0.75 * s or s > top:
            break
        s = 4 * abs(worst)  # unstable poles may hide behind the ones found
    return _checked(pencil, complex(worst), max(top, pencil.discrete)), found


def _is_blurred(pencil: Pencil, s: float) -> bool:
    """Tell if the slowest poles are too close together, seen from `s`."""
    return bool(np.abs(poles_near(pencil, s, 4)[1]).min() <= _BESIDE_ORIGIN * s)

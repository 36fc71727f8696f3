"""The error that single precision adds to the exported C, in two parts.

The rounded constants make another linear model, whose worst distance from the exact one is computed like a peak error.
The rounding of the arithmetic is measured, by running the same operations in `float32` beside `float64`.
"""

from dataclasses import dataclass

import numpy as np

from pymor_inhom._base.text import rounded_up
from pymor_inhom._export.ports import Ports, ranges_of
from pymor_inhom._peak.ranges import Ranges
from pymor_inhom._peak.responses import responses
from pymor_inhom._peak.worst_case import peak
from pymor_inhom._problem.dense_model import DenseModel

_FLOAT = np.finfo(np.float32)
COMPENSATED_EPS = float(_FLOAT.eps)**2  # the precision of a state of size one, together with its compensation
_RUNS = 256  # of the measurement; all advance at once
_RUN_LENGTH = 256  # in steps
_MARGIN = 2.0  # on the measured part, for the loads that were not tried
_TIME_CONSTANTS = 5  # for which a stable mode is followed until it settles, and an unstable one as it grows
_MAX_MEMORY = _TIME_CONSTANTS / COMPENSATED_EPS  # in steps; over more, the rounding errors grow as large as the state
_UNDAMPED_STEPS = 10**6  # for which the error is stated if a mode never settles and the model has no horizon


@dataclass(frozen=True, eq=False)
class StepMatrices:
    """A step is `x += change @ [x, u]`, and then `y = output @ [x, u]`. The first one starts from `x = X0 z`."""

    change: np.ndarray
    output: np.ndarray
    X0: np.ndarray

    def rounded(self) -> 'StepMatrices':
        """Return the step with the constants that `float` can hold."""
        return StepMatrices(_rounded(self.change), _rounded(self.output), _rounded(self.X0))

    def as_model(self) -> DenseModel:
        """Return the discrete model whose output is that of this step."""
        n = len(self.change)
        A = np.eye(n) + self.change[:, :n]
        B = self.change[:, n:]
        C = self.output[:, :n]
        D = self.output[:, n:]
        return DenseModel(A, B, C @ A, C @ B + D, self.X0, discrete=True)

    def advance(self, x: np.ndarray, lost: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the next `x`, `lost` and `y` as the exported C does, in the precision of `x`, for each column."""
        change = _sum_as_in_c(self.change, x, u) + lost
        new_x = x + change
        new_lost = change - (new_x - x)
        y = _sum_as_in_c(self.output, new_x, u)
        return new_x, new_lost, y


def rounding_note(step: StepMatrices, ports: Ports, horizon: float, hot_spot_name: str) -> str:
    """Say what single precision adds to the error of each output, within `horizon` steps.

    Outputs of the step beyond those of the ports are the entries of a hot spot.
    """
    errors, steps = rounding_error(step, ranges_of(ports.inputs), ranges_of(ports.coefficients), horizon)
    of_outputs, of_entries = np.split(errors, [len(ports.outputs)])
    added = [f'{rounded_up(error)} to {port.name}' for error, port in zip(of_outputs, ports.outputs, strict=True)]
    if len(of_entries):
        added.append(f'{rounded_up(of_entries.max())} to {hot_spot_name}')
    each = ', '.join(added)
    when = ''
    if np.isfinite(steps):
        when = f' in the first {steps:.0f} steps'
    signals = 'for inputs and coefficients within [-1, 1], and in proportion for larger ones'
    if ports.has_limits:
        signals = 'within the ranges'
    return (f'Single precision adds a rounding error of up to {each}{when}, {signals}. This is measured, not '
            f'proved: it is the worst case of the rounded constants, plus {_MARGIN:g} times the largest error of the '
            'arithmetic on trial loads.')


def rounding_error(step: StepMatrices, inputs: Ranges, coefficients: Ranges,
                   horizon: float) -> tuple[np.ndarray, float]:
    """Return the error of each output, and the number of steps for which it is meant."""
    rounded = step.rounded()
    exact_model = step.as_model()
    rounded_model = rounded.as_model()
    horizon, memory = _horizon_and_memory(exact_model, rounded_model, horizon)

    run_length = int(min(_RUN_LENGTH, horizon))
    with np.errstate(all='ignore'):
        of_arithmetic = _MARGIN * _measured(rounded, inputs, coefficients, memory, run_length)
    if not np.isfinite(of_arithmetic).all():
        raise _too_large()

    # The second part is added to the first, so it need not be sharp where it is far smaller.
    scales = np.where(of_arithmetic > 0, of_arithmetic, of_arithmetic.max() or 1.0)
    difference = exact_model.minus(rounded_model)
    of_constants = peak(responses(difference, inputs, coefficients), horizon, scales)
    return of_constants + of_arithmetic, horizon


def _horizon_and_memory(exact: DenseModel, rounded: DenseModel, horizon: float) -> tuple[float, float]:
    """Return the number of steps for which the error is stated, and the number over which rounding errors add up."""
    growth = _growth(rounded)
    settling = np.inf
    if growth != 0:
        settling = _TIME_CONSTANTS / abs(growth)

    if np.isinf(horizon):
        both_decay = max(growth, _growth(exact)) < -COMPENSATED_EPS
        if not both_decay:
            horizon = min(settling, _UNDAMPED_STEPS)
    horizon = np.ceil(horizon)

    memory = horizon
    if growth < 0:
        memory = min(horizon, settling)
    if memory > _MAX_MEMORY:
        raise ValueError(f'dt is so short that rounding errors add up over {memory:.3g} steps, beyond the limit of '
                         f'{_MAX_MEMORY:.3g} for single precision. Choose a longer dt.')
    return horizon, memory


def _growth(model: DenseModel) -> float:
    """Return the share by which the least stable mode grows in one step."""
    return np.abs(np.linalg.eigvals(model.A)).max() - 1


def _measured(step: StepMatrices, inputs: Ranges, coefficients: Ranges, memory: float, steps: int) -> np.ndarray:
    """Return the largest error of the arithmetic, in runs of so many `steps` that lie anywhere within the `memory`.

    Each run is a column, of `x` in double precision and of `x_single` in single.
    """
    rng = np.random.default_rng(0)
    z = _draw(coefficients, rng)
    u = _draw(inputs, rng)

    # A run begins after a wait with a constant input. Without a wait, it begins where the C's `init` does.
    longest_wait = max(memory - steps, 0)
    waits = np.geomspace(1, longest_wait + 1, _RUNS).astype(np.int64) - 1
    x = _held(step, step.X0 @ z, u, waits)
    after_init = _sum_as_in_c(step.X0, z.astype(np.float32), u[:0])
    x_single = np.where(waits > 0, x.astype(np.float32), after_init)
    lost = np.where(waits > 0, x - x_single, 0).astype(np.float32)

    switching = rng.permutation(np.geomspace(1 / _RUN_LENGTH, 1, _RUNS))  # how often each run changes its load
    errors = np.zeros(len(step.output))
    sizes = np.zeros(len(x))
    for _ in range(steps):
        switches = rng.random(_RUNS) < switching
        u = np.where(switches, _draw(inputs, rng), u)
        x_single, lost, y_single = step.advance(x_single, lost, u)
        x = x + step.change @ np.vstack([x, u])
        y = step.output @ np.vstack([x, u])
        errors = np.maximum(errors, np.abs(y_single - y).max(axis=1))
        sizes = np.maximum(sizes, np.abs(x).max(axis=1))

    # The compensation is rounded too. That takes longer than these runs to add up.
    drift = memory / _TIME_CONSTANTS * (float(_FLOAT.eps) / 4)**2
    C = step.output[:, :len(x)]
    return errors + drift * np.abs(C) @ sizes


def _draw(ranges: Ranges, rng: np.random.Generator) -> np.ndarray:
    """Return values for each run, of which half lie at an end of their range."""
    shares = rng.uniform(-2, 2, (len(ranges.low), _RUNS)).clip(-1, 1)
    return ranges.centre[:, None] + ranges.radius[:, None] * shares


def _held(step: StepMatrices, x: np.ndarray, u: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """Return each column of `x` after its own number of steps with a constant input, by repeated squaring."""
    n = len(x)
    change = step.change  # over 2**bit steps
    for bit in range(int(waits.max()).bit_length()):
        has_bit = (waits >> bit) & 1
        x = np.where(has_bit, x + change @ np.vstack([x, u]), x)
        change = 2 * change + change[:, :n] @ change
    return x


def _sum_as_in_c(M: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return `M @ [x, u]` in the precision of `x`, added up from the first input to the last state."""
    inputs_first = np.roll(M, -len(x), axis=1).astype(x.dtype)
    signals = [*u.astype(x.dtype), *x]
    total = np.zeros((len(M), x.shape[1]), x.dtype)
    for column, signal in zip(inputs_first.T, signals, strict=True):
        rows = np.flatnonzero(column)
        if len(rows):
            span = slice(rows[0], rows[-1] + 1)
            total[span] += column[span, None] * signal
    return total


def _rounded(M: np.ndarray) -> np.ndarray:
    """Return the nearest numbers of single precision, with zero in place of a subnormal one."""
    if np.abs(M).max(initial=0) > _FLOAT.max:
        raise _too_large()
    normal = np.where(np.abs(M) < _FLOAT.tiny, 0, M)
    return normal.astype(np.float32).astype(float)


def _too_large() -> ValueError:
    return ValueError(f"The model's numbers pass {_FLOAT.max:.1e}, the range of float. Export it in double precision.")

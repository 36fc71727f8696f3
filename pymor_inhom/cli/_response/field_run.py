"""The field of a saved model during one run. It is kept in reduced form, since all of it may not fit the memory."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_inhom._base.logs import get_logger
from pymor_inhom._problem.field import Field
from pymor_inhom._problem.numbering import Numbering
from pymor_inhom._problem.parameters import parse_mu
from pymor_inhom._problem.states import Start
from pymor_inhom.models import ReducedModel
from pymor_inhom.simulation import simulate

_BLOCK_ENTRIES = 2**20  # of the field that are formed at once, which take 8 MiB

_logger = get_logger('pymor_inhom.simulate')


class FieldRun:
    """Simulates at once, with the arguments of `simulate`. `errors` bounds each entry of the field in this run."""

    def __init__(self, rom: ReducedModel, times: np.ndarray, inputs: np.ndarray, z0: list[float] | None,
                 mu: Mapping[str, list[float]] | None) -> None:
        self.field = rom.certificate.required_field()
        self.numbering = numbering_of(self.field)

        # With these as its outputs, the model gives all that the field is made of.
        C, D = np.hsplit(np.eye(rom.order + rom.dim_input), [rom.order])
        observed = rom.with_(C=NumpyMatrixOperator(C), D=NumpyMatrixOperator(D))
        self._states, self._inputs = np.vsplit(simulate(observed, times, inputs, z0=z0, mu=mu), [rom.order])

        try:
            self.errors = _errors(rom, times[-1], inputs, z0, mu)
        except ValueError as e:  # The model may have no master for its own start.
            _logger.warning(f'The bound of the field is infinite. {e}')
            self.errors = np.full(len(self.field), np.inf)

    def at(self, row: int | slice) -> np.ndarray:
        """Return the field at one of the times, or at several as columns."""
        return self.field.at(self._states[:, row], self._inputs[:, row])

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the field at all times, some columns at once."""
        width = max(_BLOCK_ENTRIES // len(self.field), 1)
        for first in range(0, self._states.shape[1], width):
            yield self.at(slice(first, first + width))


def numbering_of(field: Field) -> Numbering:
    return field.numbering or Numbering.of_equations(len(field))


def _errors(rom: ReducedModel, last: float, inputs: np.ndarray, z0: list[float] | None,
            mu: Mapping[str, list[float]] | None) -> np.ndarray:
    """Return the bounds for this start and the ranges of these inputs, which may be beyond those of the guarantee."""
    certificate = rom.certificate
    start = certificate.start
    if z0 is not None:
        start = Start(None, list(z0))
    elif start is not None:
        start = replace(start, coefficients=list(start.at(parse_mu(rom, mu))))

    # Without ranges of the coefficients, the bound is that for the start.
    started = rom.with_(certificate=replace(certificate, start=start, coefficients=None))
    ranges = list(zip(inputs.min(axis=1), inputs.max(axis=1), strict=True))
    return started.field_error(ranges, T=max(certificate.horizon, last), mu=mu)

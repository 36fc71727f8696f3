"""The matrices that an exported file holds."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pymor_inhom._export.modal import modal_form, state_sizes
from pymor_inhom._export.ports import Ports, sizes_of
from pymor_inhom._master.dense_model import DenseModel
from pymor_inhom._saving.model import matrices_of

if TYPE_CHECKING:
    from pymor_inhom.models import ReducedModel


def horizon_of(model: 'ReducedModel') -> float:
    """Return the end of the window that the model was reduced for; in discrete time, in samples."""
    guarantee = model.certificate.guarantee
    return guarantee.horizon if guarantee else np.inf


def decoupled(model: 'ReducedModel', ports: Ports) -> tuple[DenseModel, list[slice]]:
    """Return the model in modal form, with states of size one, and the states of each block."""
    A, B, C, D, E = matrices_of(model).values()
    modal, blocks = modal_form(DenseModel(np.linalg.solve(E, A), np.linalg.solve(E, B), C, D, ports.X0,
                                          model.sampling_time > 0))
    sizes = state_sizes(modal, blocks, sizes_of(ports.inputs), sizes_of(ports.coefficients), horizon_of(model))
    return replace(modal, B=modal.B / sizes[:, None], C=modal.C * sizes, X0=modal.X0 / sizes[:, None]), blocks

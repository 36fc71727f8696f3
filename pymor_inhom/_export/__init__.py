"""A reduced model as files that run elsewhere. docs/export.md describes them."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pymor_inhom.models import ReducedModel


def export(model: 'ReducedModel', path: Path, dt: float | None, precision: str) -> None:
    """Answer :meth:`ReducedModel.export`."""
    raise ValueError(f'No format has the suffix of {path}.')

"""The saved model that `simulate` and `export` work on."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pymor_inhom.cli._console import working
from pymor_inhom.io import load
from pymor_inhom.models import ReducedModel


def open_saved(path: Path, inputs: list[str] | None, outputs: list[str] | None, coefficients: list[str] | None
               ) -> ReducedModel:
    """Return the model, with these labels in place of its own."""
    with working(f'Reading {path}'):
        return load(path).with_channels(inputs=inputs, outputs=outputs, coefficients=coefficients)


def parameter_values(sizes: Mapping[str, int], settings: list[str]) -> dict[str, list[float]]:
    """Return the values of the options `--parameter NAME=VALUE,VALUE`, which must give all these parameters."""
    values = {}
    for setting in settings:
        name, _, numbers = setting.partition('=')
        try:
            values[name] = [float(number) for number in numbers.split(',')]
        except ValueError:
            raise ValueError(f'--parameter takes a name and its values, like h=40,10, got {setting!r}.') from None
        if not np.isfinite(values[name]).all():
            raise ValueError(f'--parameter must be finite, got {setting!r}.')
    if len(values) < len(settings) or {name: len(value) for name, value in values.items()} != dict(sizes):
        wanted = ' '.join(f'--parameter {name}={",".join(["VALUE"] * size)}' for name, size in sizes.items())
        raise ValueError(f'the model needs {wanted}.' if wanted else 'the model has no parameters to set.')
    return values

"""The options of `read_model`, checked before any file is opened."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pymor_inhom._base import checks
from pymor_inhom.io._files import listing
from pymor_inhom.io._names import ROLES, TERM
from pymor_inhom.io._nodes import Place


@dataclass(frozen=True)
class ReadOptions:
    """The checked arguments of `read_model`, and the name of the parameter of each term from 1 on.

    Unless it `needs_sensors`, a model that has no outputs gets one where each of its inputs acts.
    """

    sampling_time: float | None
    names: dict[str, str]
    symmetric: bool | None
    loads: list[Place] | None
    sensors: list[Place] | None
    fixed: list[Place] | None
    rayleigh: tuple[float, float] | None
    parameters: tuple[str, ...]
    needs_sensors: bool


def checked_options(sampling_time: Any, names: Any, symmetric: Any, loads: Any, sensors: Any, fixed: Any,
                    rayleigh: Any, parameters: Sequence[str] = (), *, needs_sensors: bool = True) -> ReadOptions:
    """Return what a user gave, or raise an error that says what an option takes."""
    if sampling_time is not None:
        sampling_time = checks.number(sampling_time, 'sampling_time', least=0)
    if symmetric is not None:
        if not isinstance(symmetric, bool | np.bool_):
            raise TypeError(f'symmetric must be True, False or None, got {symmetric!r}.')
        symmetric = bool(symmetric)
    if rayleigh is not None:
        if not isinstance(rayleigh, Sequence | np.ndarray) or np.shape(rayleigh) != (2,):
            raise ValueError(f'the option rayleigh takes the two numbers a and b of a M + b K, got {rayleigh!r}.')
        rayleigh = tuple(checks.number(value, 'each number of the option rayleigh', least=0) for value in rayleigh)
    return ReadOptions(
        sampling_time=sampling_time,
        names=_checked_names(names),
        symmetric=symmetric,
        loads=_checked_places(loads, 'loads'),
        sensors=_checked_places(sensors, 'sensors'),
        fixed=_checked_places(fixed, 'fixed'),
        rayleigh=rayleigh,
        parameters=tuple(parameters),
        needs_sensors=needs_sensors,
    )


def _checked_names(names: Any) -> dict[str, str]:
    """Return what a user gave for `names`, with the keys spelled as ours."""
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not all(isinstance(text, str) for text in [*names, *names.values()]):
        raise TypeError(f"names must map our names to the file's, as in {{'K': 'Kth'}}, got {names!r}.")
    ours = {role.lower(): role for role in ROLES}
    checked = {}
    for role, name in names.items():
        if role.lower() in ours:
            checked[ours[role.lower()]] = name
        elif TERM.fullmatch(role):
            checked[role.upper()] = name
        else:
            raise ValueError(f'the option names has {role!r} where one of our names belongs: {listing(ROLES)}. Ours '
                             "comes first, and then the file's.")
    return checked


def _checked_places(entries: Any, option: str) -> list[Place] | None:
    """Return what a user gave for `loads`, `sensors` or `fixed`."""
    if entries is None:
        return None
    form = f"{option} must be a list of numbers, or of pairs of a node and a direction such as [(261, 'UZ')]"
    are_channels = option != 'fixed'  # Their order matters then.
    is_collection = isinstance(entries, Iterable) and not isinstance(entries, str | Mapping)
    if not is_collection or (are_channels and isinstance(entries, Set)):
        raise TypeError(f'{form}, got {entries!r}.')

    places: list[Place] = []
    for entry in entries:
        if _is_integer(entry):
            places.append(int(entry))
        elif _is_node_and_direction(entry):
            places.append((int(entry[0]), entry[1]))
        else:
            raise TypeError(f'{form}, but it has {entry!r}.')

    if are_channels and isinstance(entries, tuple) and len(places) == 2 and all(map(_is_integer, places)):
        raise TypeError(f'{option}={entries} is ambiguous. Write [{entries}] for a node and a direction, or '
                        f'{list(entries)} for two equations.')
    return places


def _is_node_and_direction(entry: Any) -> bool:
    if isinstance(entry, str) or not isinstance(entry, Sequence | np.ndarray) or len(entry) != 2:
        return False
    node, direction = entry
    return _is_integer(node) and (_is_integer(direction) or isinstance(direction, str))


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)

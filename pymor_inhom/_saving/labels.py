"""The labels of a model's channels. They are any text, so each kind is stored as a JSON list."""

import json

from pymor_inhom._problem.channels import KINDS, Channels
from pymor_inhom._saving.bounds import Layout
from pymor_inhom._saving.record import Entries, Record


def write_labels(channels: Channels) -> Entries:
    return {kind: json.dumps(labels) for kind in KINDS if (labels := getattr(channels, kind))}


def read_labels(record: Record | None, layout: Layout) -> Channels:
    if record is None:
        return Channels()
    counts = zip(KINDS, (layout.inputs, layout.outputs, layout.starts), strict=True)
    return Channels(**{kind: _read_list(record, kind, count) for kind, count in counts if kind in record})


def _read_list(record: Record, name: str, count: int) -> tuple[str, ...]:
    try:
        labels = json.loads(record.text(name))
    except (json.JSONDecodeError, RecursionError):
        labels = None
    if not isinstance(labels, list) or len(labels) != count or not all(isinstance(label, str) for label in labels):
        record.refuse(name, f'is not a JSON list of {count} texts')
    return tuple(labels)

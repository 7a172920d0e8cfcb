"""Audacity's labels: start, end and text, separated by tabs."""

from torchonset.io.formats.fields import (
    join_lines,
    label_fields,
    time_fields,
)
from torchonset.onsets import Onsets


def write(onsets: Onsets, units: str) -> bytes:
    rows = zip(
        time_fields(onsets, units), time_fields(onsets, units, onsets.ends), label_fields(onsets), strict=True
    )
    return join_lines(*map("\t".join, rows))

"""Lists of slices for other programs: a table, and Reaper's markers."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchonset.io.formats import render_onsets
from torchonset.io.formats.csv import escape_formula
from torchonset.onsets import Onsets
from torchonset.tools.slicing import Slice

_COLUMNS = ("slice", "file", "start_seconds", "end_seconds", "start_sample", "end_sample", "sample_rate")
_NOTE_COLUMNS = ("level_db", "pitch_midi")


def slice_table(slices: Sequence[Slice], names: Sequence[str], notes: Onsets) -> bytes:
    """Make a CSV file with a row for each slice. It has a column `label` if the onsets have classes.

    Args:
        slices: From `plan_slices` or `for_each_class`.
        names: Their files within the output folder, or none if they are not written.
        notes: The onsets that they were cut at, with levels and pitches.
    """
    assert notes.levels is not None and notes.pitches is not None
    text, rate, has_classes = io.StringIO(), notes.sample_rate, notes.labels is not None
    table = csv.writer(text, lineterminator="\n")
    table.writerow(_COLUMNS + _NOTE_COLUMNS + (("label",) if has_classes else ()))
    for row, (number, start, stop, note, label) in enumerate(slices):
        name = escape_formula(names[row], is_path=True) if names else ""
        measures = (math.nan, math.nan) if note is None else (notes.levels[note], notes.pitches[note])
        cells = [number, name, f"{start / rate:.6f}", f"{stop / rate:.6f}", start, stop, rate]
        cells += ["" if math.isnan(value) else f"{value:.2f}" for value in measures]
        table.writerow([*cells, escape_formula(label)] if has_classes else cells)
    return text.getvalue().encode(errors="surrogateescape")


def reaper_markers(slices: Sequence[Slice], onsets: Onsets, *, regions: bool = False) -> bytes:
    """Make a numbered marker at the start of each note's slice, or a region over it."""
    edges = [(each.start, each.stop) for each in slices if each.note is not None]
    starts, stops = np.reshape(edges, (-1, 2)).T / onsets.sample_rate
    columns, strengths = {"end": stops} if regions else {}, np.ones(len(edges), np.float32)
    cuts = replace(onsets, times=starts, strengths=strengths, columns=columns)
    return render_onsets(cuts, "reaper")

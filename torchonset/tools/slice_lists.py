"""Lists of slices for other programs: a table, and Reaper's markers."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchonset.io.formats import render_onsets
from torchonset.io.formats.csv import escape_formula
from torchonset.onsets import Onsets
from torchonset.tools.slicing import Slice

_COLUMNS = ("slice", "file", "start_seconds", "end_seconds", "start_sample", "end_sample", "sample_rate")
_NOTE_COLUMNS = ("level_db", "pitch_midi")


def slice_table(slices: Sequence[Slice], paths: Sequence[Path], notes: Onsets) -> bytes:
    """A CSV file with a row for each slice.

    Args:
        slices: From `plan_slices`.
        paths: Their files, or none if they are not written.
        notes: The onsets that they were cut at, with levels and pitches.
    """
    assert notes.levels is not None and notes.pitches is not None
    text, rate = io.StringIO(), notes.sample_rate
    table = csv.writer(text, lineterminator="\n")
    table.writerow(_COLUMNS + _NOTE_COLUMNS)
    for row, (number, start, stop, note) in enumerate(slices):
        measures = (math.nan, math.nan) if note is None else (notes.levels[note], notes.pitches[note])
        name, seconds = (
            escape_formula(paths[row].name, is_path=True) if paths else "",
            (f"{edge / rate:.6f}" for edge in (start, stop)),
        )
        cells = ("" if math.isnan(value) else f"{value:.2f}" for value in measures)
        table.writerow([number, name, *seconds, start, stop, rate, *cells])
    return text.getvalue().encode(errors="surrogateescape")


def reaper_markers(slices: Sequence[Slice], onsets: Onsets, *, regions: bool = False) -> bytes:
    """A numbered marker at the start of each note's slice, or a region over it."""
    notes = [each for each in slices if each.note is not None]
    starts, stops = (
        np.array([(each.start, each.stop) for each in notes]).reshape(-1, 2).T / onsets.sample_rate
    )
    columns, strengths = {"end": stops} if regions else {}, np.ones(len(notes), np.float32)
    cuts = replace(onsets, times=starts, strengths=strengths, columns=columns)
    return render_onsets(cuts, "reaper")

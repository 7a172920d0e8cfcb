"""Measuring the end, level and pitch of the note at each onset."""

from torchonset.inference.notes.curves import NoteCurves
from torchonset.inference.notes.measures import Measures, measure_notes

__all__ = ["Measures", "NoteCurves", "measure_notes"]

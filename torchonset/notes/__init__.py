"""What the audio says of the note at each onset: its first sample, its end, its level and its pitch."""

from torchonset.notes.attacks import find_attacks
from torchonset.notes.curves import NoteCurves
from torchonset.notes.measures import Measures, measure_notes

__all__ = ["Measures", "NoteCurves", "find_attacks", "measure_notes"]

"""Finding the files that a run is given, and reading the recordings in them."""

from torchonset.corpus.inputs.gather import gather_inputs, without_repeats
from torchonset.corpus.inputs.lists import listed_inputs
from torchonset.corpus.inputs.locations import Input, InputOptions, absolute

__all__ = ["Input", "InputOptions", "absolute", "gather_inputs", "listed_inputs", "without_repeats"]

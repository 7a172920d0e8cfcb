"""An earlier name of what `inputs` holds."""

from typing import Any

from torchonset.inference.inputs import as_samples
from torchonset.io.audio import Audio, conform


def read_samples(samples: Any, sample_rate: int, target_rate: int) -> Audio:
    return conform(as_samples(samples, sample_rate), sample_rate, target_rate)

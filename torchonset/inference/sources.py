"""Earlier names of what `inputs` holds."""

from typing import Any

from torchonset.inference.inputs import AudioInput, AudioLike, as_input, as_samples, select
from torchonset.io.audio import Audio, conform

Part, Source, part_of = AudioInput, AudioLike, as_input
Readable = Any
AudioInput.channels = lambda self: select(
    self, self.selection.start, self.selection.end, "each", self.selection.slow
)  # type: ignore


class open_source:
    def __init__(self, source: Any, rate: int) -> None:
        self._context = source.open(rate)
        self._reader = self._context.__enter__()

    def __iter__(self) -> Any:
        return iter(self._reader)

    def close(self) -> None:
        self._context.__exit__(None, None, None)


def read_samples(samples: Any, sample_rate: int, target_rate: int) -> Audio:
    return conform(as_samples(samples, sample_rate), sample_rate, target_rate)

"""Gathering the curves of a recording as its chunks come back, and running the global stage on them."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchonset.core.devices import device_of
from torchonset.core.framewise import Framewise
from torchonset.core.placement import own_copy
from torchonset.core.precision import full_precision
from torchonset.detector import Detector
from torchonset.inference.inputs import ReadPart
from torchonset.inference.padding import unpadded_length

# A device holds the frames of at most this many seconds of a recording.
HELD_SECONDS = 300.0

Outputs = dict[str, Tensor]


class Curves:
    """The frames that `model` gives for one recording. Once it has been read, `part` describes it.

    The frames of a long recording move to the CPU. With `finish_early`, and a detector whose global stage has
    a bounded context, they give way to that stage's outputs instead, which are far smaller.
    """

    part: ReadPart

    def __init__(self, model: Framewise, finish_early: bool = True) -> None:
        self.model = model
        self._reach = model.finish_reach() if finish_early and isinstance(model, Detector) else None
        self._held: list[Tensor] = []
        self._moved: list[Tensor] = []
        self._finished: list[Outputs] = []
        # How many frames have been dropped, how many are held, and how many of those are finished already.
        self.dropped = self._count = self._context = 0

    def append(self, frames: Tensor) -> None:
        """Add the next `(frames, channels)`."""
        if self._count > HELD_SECONDS * self.model.frame_rate + 2 * sum(self._reach or ()):
            self._make_room(torch.cat(self._held))
        self._held.append(frames)
        self._count += frames.size(0)

    def frames(self) -> Tensor:
        """Join all frames but the `dropped` ones: on the model's device, unless there are very many."""
        held = self._held[0] if len(self._held) == 1 else torch.cat(self._held)
        return torch.cat([*self._moved, held.cpu()]) if self._moved else held

    def whole(self, rest: Outputs, valid: int) -> Outputs:
        """Join the outputs that were finished early with `rest`, which are those of `frames`.

        They are zero after the first `valid` frames, as the silence at the end may have begun long before.
        """
        for name in rest if self._finished else ():
            rest[name] = torch.cat([*(each[name] for each in self._finished), rest[name][self._context :]])
            rest[name][max(valid, 0) :] = 0
        return rest

    def _make_room(self, frames: Tensor) -> None:
        """Take the held frames off the device, as they are or as the global stage's outputs."""
        detector, count = self.model, frames.size(0)
        if not (self._reach and isinstance(detector, Detector)):
            self._moved.append(frames.cpu())
            self._held, self._count = [], 0
            return
        # The recording may end here, which would mask its last frames.
        before, after = self._reach[0], self._reach[1] + detector.end_guard // detector.hop + 2
        outputs = _outputs(detector, frames[None], [count * detector.hop])
        self._finished.append({name: each[0, self._context : -after] for name, each in outputs.items()})
        dropped = (count - before - after) // detector.stride * detector.stride
        self._held, self._count = [frames[dropped:].clone()], count - dropped
        self.dropped, self._context = self.dropped + dropped, count - after - dropped


def finish(detector: Detector, recordings: Sequence[Curves]) -> list[Outputs]:
    """Give `detector.outputs` for each recording, on the CPU. Those of similar lengths share a batch."""
    frames = [each.frames() for each in recordings]
    ends = [unpadded_length(detector, each.part) for each in recordings]
    batches = defaultdict(list)
    for at, each in enumerate(frames):
        batches[each.size(0).bit_length(), each.device].append(at)
    results = {}
    for (_, device), batch in batches.items():
        padded = pad_sequence([frames[at] for at in batch], True) if batch[1:] else frames[batch[0]][None]
        lengths = [ends[at] - recordings[at].dropped * detector.hop for at in batch]
        outputs = _outputs(detector if device == device_of(detector) else own_copy(detector), padded, lengths)
        for row, at in enumerate(batch):
            results[at] = {name: values[row, : frames[at].size(0)] for name, values in outputs.items()}
    return [
        each.whole(results[at], (ends[at] - detector.end_guard) // detector.hop + 1)
        for at, each in enumerate(recordings)
    ]


@torch.inference_mode()
def _outputs(detector: Detector, curves: Tensor, lengths: list[int]) -> Outputs:
    """Run the global stage on `(batch, frames, channels)` curves, and fetch its outputs."""
    with full_precision(curves.device):
        outputs = detector.outputs(curves, torch.tensor(lengths, device=curves.device))
    return {name: values.float().cpu() for name, values in outputs.items()}

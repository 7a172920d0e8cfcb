"""The training clips as a plain `Dataset`, for a training loop of one's own."""

from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Dataset

from .config import FusionConfig
from .data.cache import Cache
from .data.recordings import say_nothing
from .fusion import build_task
from .synthesis.clips import CLIP_SAMPLES


class OnsetDataset(Dataset[dict[str, Any]]):
    """The augmented clips that `train_fusion` would train on, with their targets and loss weights.

    An item is a clip of eight seconds, as a dictionary of float32 tensors:

    - "audio" is `(samples,)` at 44,100 Hz. With `features`, "features" stands in its place: a list of
      `(frames, n)` tensors, one for each of the model's inputs and then one for any gate.
    - "targets" is `(frames, channels)`, from 0 to 1, at the model's frame rate. There is one channel, or one
      for each class and then any for their ends.
    - "weights" has the same shape. It is 1, but 0 where the labels cannot tell, as around an onset that the
      added noise makes inaudible.

    Args:
        config: Says which recordings, synthetic sounds, augmentation and teacher to use, and for which model.
        cache: The folder into which the clips are rendered, once.
        recordings: As for `train_fusion`.
        features: Give the model's inputs, which are cached too, in place of the audio.

    Attributes:
        head: The model that the config describes. Its `logits` takes a batch of "features".
        chances: How often the config would draw each clip, as `WeightedRandomSampler` takes them.
        validation: The recordings that the config holds out. No clip comes from them.

    Example:
        >>> from torchonset.train import load_config
        >>> config = load_config(FusionConfig, "review", ["data.path=corpus", "data.hours=0.002"])
        >>> clip = OnsetDataset(config, "cache")[0]
        >>> clip["audio"].shape, clip["targets"].shape[1]
        (torch.Size([352800]), 1)
    """

    def __init__(
        self,
        config: FusionConfig,
        cache: str | PathLike[str],
        *,
        recordings: Any = None,
        features: bool = False,
    ) -> None:
        clips = Cache(Path(cache), config.trainer.workers or 0, features)
        self._task = task = build_task(recordings, config, clips, say_nothing)
        self.head, self.validation = task.model, task.validation
        task.crops.frames = CLIP_SAMPLES // self.head.hop + 1
        # The features fill whole strides of the network.
        task.crops.frames -= task.crops.frames % self.head.stride if features else 0
        self._clips = [(pool, clip) for pool in task.crops.pools for clip in pool.clips]
        self.chances = [pool.share / len(pool.clips) for pool, _ in self._clips]

    def __len__(self) -> int:
        return len(self._clips)

    def __getitem__(self, index: int) -> dict[str, Any]:
        task, (pool, clip) = self._task, self._clips[index]
        batch = task.crops.cut([pool], [clip], [0])
        arrays = [array.float() for array in batch.arrays]
        item: dict[str, Any] = {"features": [array[0] for array in arrays[: len(task.features.names)]]}
        if batch.audio:
            item = {"audio": batch.audio[0][0].float()}
            with torch.no_grad():
                arrays = task.teacher.compute(batch.audio[1].float(), batch.opening) if task.teacher else []
        # With no network's opinion, each label stays where it is.
        logits = torch.zeros(1, task.crops.frames, self.head.logit_channels)
        targets, weights = task.targets(logits, arrays, batch)
        return item | {"targets": targets[0], "weights": weights[0]}

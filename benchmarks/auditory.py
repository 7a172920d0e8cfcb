"""Compare the auditory spectrogram with naplib's on real audio, in values and in speed on one thread."""

from collections.abc import Iterator
from functools import partial

import support

# isort: split
import numpy as np
import torch

from torchonset.features import AuditorySpectrogram
from torchonset.io.audio import load_audio

RATE, FRAME_RATE = 16000, 125
# The sigmoid's scale in naplib is half our saturation amplitude.
SETTINGS = {"naplib 0.1": 0.2, "naplib linear": 100.0}


@torch.inference_mode()
def rows(recordings: list[np.ndarray]) -> Iterator[tuple[object, ...]]:
    peers = support.Peers()
    for peer, saturation in SETTINGS.items():
        model = AuditorySpectrogram(RATE, FRAME_RATE, saturation=saturation)
        correlations, seconds = [], np.zeros(2)
        for samples in recordings:
            theirs, their_seconds = peers.run(peer, samples)
            # naplib's first frame ends where our second lies.
            ours = model(torch.from_numpy(samples))[1:].numpy()
            seconds += their_seconds, support.cpu_seconds(partial(model, torch.from_numpy(samples)))
            correlations.append(np.corrcoef(ours.ravel(), theirs[: len(ours)].ravel())[0, 1])
        speeds = sum(map(len, recordings)) / RATE / seconds
        ratio = f"{speeds[1] / speeds[0]:.1f}"
        yield peer, np.mean(correlations), min(correlations), round(speeds[1]), round(speeds[0]), ratio


def main() -> None:
    pairs = support.recordings(support.parser(__doc__).parse_args().data, support.MIXED_MUSIC, "5")[::3]
    recordings = [load_audio(pair.partner, RATE).samples for pair in pairs]
    print(f"{len(recordings)} recordings, {sum(map(len, recordings)) / RATE:.0f} s")
    headings = ["", "mean correlation", "lowest", "ours, x real time", "naplib", "times as fast"]
    support.print_table(headings, rows(recordings))


if __name__ == "__main__":
    main()

"""Print the onsets of an audio file of any length with an ONNX file, in flat memory and without torch.

Usage: torchonset export model.onnx --times --sample-rate 48000    (or --stream in place of --times)
       python examples/onsets_onnx.py model.onnx take.flac
"""

import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import soundfile


def read_mono(file, size):
    return file.read(size, dtype="float32", always_2d=True).mean(axis=1)


def as_stream(session, facts, file):
    """Yield the times that a streamed export gives for one block after another."""
    state = np.zeros(facts["state_size"], np.float32)
    while len(block := read_mono(file, file.samplerate)):
        onsets, state = session.run(["onsets", "next_state"], {"block": block, "state": state})
        yield from onsets
    state[0] = 1  # the end
    yield from session.run(["onsets"], {"block": np.zeros(facts["delay"], np.float32), "state": state})[0]


def in_pieces(session, facts, file):
    """Yield the times in pieces of about 30 s, each of which is read with its context on both sides."""
    rate, step, context = facts["sample_rate"], facts["step"], facts["context"]
    if context is None:  # this method scales by the whole recording, so it cannot run in pieces
        piece, context = max(file.frames, 1), 0
    else:
        piece = step * max(30 * rate // step, 1)
    for start in range(0, file.frames, piece):
        first = max(start - context, 0)
        file.seek(first)
        samples = read_mono(file, start - first + piece + context)
        onsets, times = session.run(["onsets", "times"], {"waveform": samples[None]})
        own = slice(*(round((edge - first) / rate * facts["frame_rate"]) for edge in (start, start + piece)))
        yield from first / rate + times[0, own][onsets[0, own]]


if len(sys.argv) != 3:
    sys.exit(__doc__)

session = onnxruntime.InferenceSession(sys.argv[1], providers=["CPUExecutionProvider"])
facts = json.loads(Path(f"{sys.argv[1]}.json").read_text(encoding="utf-8"))
outputs = {output.name for output in session.get_outputs()}
with soundfile.SoundFile(sys.argv[2]) as file:
    if file.samplerate != facts["sample_rate"] or not outputs & {"times", "next_state"}:
        sys.exit(f"export the model with --sample-rate {file.samplerate}, and with --times or --stream")
    for time in (as_stream if "next_state" in outputs else in_pieces)(session, facts, file):
        print(f"{time:.6f}")

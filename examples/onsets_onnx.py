"""Print the onsets of an audio file of any length with an ONNX file, in flat memory and without torch.

Usage: torchonset export model.onnx --times --sample-rate 48000
       python examples/onsets_onnx.py model.onnx take.flac
"""

import json
import sys

import onnxruntime
import soundfile

PIECE_SECONDS = 30

if len(sys.argv) != 3:
    sys.exit(__doc__)

session = onnxruntime.InferenceSession(sys.argv[1], providers=["CPUExecutionProvider"])
metadata = session.get_modelmeta().custom_metadata_map
rate, frame_rate, step, context = (
    json.loads(metadata[name]) for name in ("sample_rate", "frame_rate", "step", "context")
)

with soundfile.SoundFile(sys.argv[2]) as file:
    if file.samplerate != rate or "times" not in [output.name for output in session.get_outputs()]:
        sys.exit(f"export the model with --times --sample-rate {file.samplerate}")
    if context is None:  # this method scales by the whole recording, so it cannot run in pieces
        piece, context = max(file.frames, 1), 0
    else:
        piece = step * max(PIECE_SECONDS * rate // step, 1)

    for start in range(0, file.frames, piece):
        # Read the piece with its context on each side, and keep only the piece's own frames.
        first = max(start - context, 0)
        file.seek(first)
        samples = file.read(start - first + piece + context, dtype="float32", always_2d=True).mean(axis=1)
        onsets, times = session.run(["onsets", "times"], {"waveform": samples[None]})
        own = slice(*(round((edge - first) / rate * frame_rate) for edge in (start, start + piece)))
        for time in times[0, own][onsets[0, own]]:
            print(f"{first / rate + time:.6f}")

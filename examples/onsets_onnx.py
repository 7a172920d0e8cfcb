"""Print the onsets of an audio file with an ONNX file from `torchonset export`, without torch.

Usage: python examples/onsets_onnx.py model.onnx take.flac
"""

import sys

import numpy as np
import onnxruntime
import soundfile
import soxr

if len(sys.argv) != 3:
    sys.exit(__doc__)

session = onnxruntime.InferenceSession(sys.argv[1], providers=["CPUExecutionProvider"])
metadata = session.get_modelmeta().custom_metadata_map

samples, file_rate = soundfile.read(sys.argv[2], dtype="float32", always_2d=True)
waveform = soxr.resample(samples.mean(axis=1), file_rate, int(metadata["sample_rate"]))
strength, onsets = session.run(["strength", "onsets"], {"waveform": waveform[None]})

# A parabola through each peak and its neighbours places the onset between frames.
frames = np.flatnonzero(onsets[0])
curve = np.pad(strength[0].astype(np.float64), 1)
left, top, right = curve[frames], curve[frames + 1], curve[frames + 2]
positions = np.maximum(frames + 0.5 * (right - left) / (2 * top - left - right), 0)
for time in positions / float(metadata["frame_rate"]):
    print(f"{time:.6f}")

"""Random changes to a clip. Those that move time move the onsets along."""

import io

import numpy as np
import soundfile
import soxr
import torch
from numpy.random import Generator
from scipy import signal

from torchonset.core.torchaudio_import import torchaudio_functional

from ..config import Augmentation
from ..synthesis.acoustics import equalise, hum, log_uniform, loudest, reverberate, shaped_noise, wander
from ..synthesis.clips import RATE, Clip, Samples, add_at, decibels, rms


def change_speed(clip: Clip, factor: float) -> Clip:
    """Play faster by `factor`, which raises pitch and tempo together."""
    return clip.sped_up(soxr.resample(clip.samples, RATE * factor, RATE, "MQ"), factor)


def change_tempo(clip: Clip, factor: float) -> Clip:
    """Play faster by `factor` at the same pitch. The window is short, to smear attacks little."""
    size, hop = 1024, 256
    samples, window = torch.from_numpy(clip.samples), torch.hann_window(size)
    spectrum = torch.stft(samples, size, hop, window=window, pad_mode="constant", return_complex=True)
    advance = torch.linspace(0, torch.pi * hop, size // 2 + 1).unsqueeze(-1)
    stretched = torchaudio_functional().phase_vocoder(spectrum, factor, advance)
    return clip.sped_up(torch.istft(stretched, size, hop, window=window).numpy(), factor)


def limit_band(samples: Samples, rng: Generator) -> Samples:
    """Keep only the telephone band, or the band of a low sample rate."""
    if rng.random() < 0.5:
        sections = signal.butter(rng.integers(2, 7), [300, 3400], "bandpass", fs=RATE, output="sos")
        samples = signal.sosfilt(sections, samples + 1e-12).astype(np.float32)
        if rng.random() < 0.5:
            return samples
        rate = 8000
    else:
        rate = int(rng.choice([8000, 11025, 16000, 16000, 22050]))
    narrow = soxr.resample(np.pad(samples, (0, 16)), RATE, rate)
    return soxr.resample(narrow, rate, RATE)[: len(samples)]


def add_noise(samples: Samples, rng: Generator) -> Samples:
    size = len(samples)
    noise = hum(rng, size) if rng.random() < 0.15 else shaped_noise(rng, size, rng.uniform(0, 7))
    return samples + noise * (rms(samples) * decibels(-rng.uniform(18, 65)))


def add_backdrop(samples: Samples, rng: Generator) -> Samples:
    """Add a loud, steady background: hum, rumble or a constant offset."""
    kind, size = rng.choice(["hum", "rumble", "offset"]), len(samples)
    if kind == "offset":
        return samples + np.float32(rng.choice([-1, 1]) * rms(samples) * decibels(rng.uniform(-25, 14)))
    backdrop = hum(rng, size) if kind == "hum" else shaped_noise(rng, size, rng.uniform(3, 10))
    return samples + backdrop * (rms(samples) * decibels(-rng.uniform(6 if kind == "hum" else 12, 26)))


def add_rustle(samples: Samples, rng: Generator) -> Samples:
    """Add ticks, knocks and scrapes far below the sounds around them. Listeners take them for no onset."""
    result = samples.copy()
    for time in rng.uniform(0, len(samples) / RATE, rng.integers(4, 20)):
        size = int(log_uniform(rng, 0.004, 0.3) * RATE)
        shape = np.exp(rng.uniform(0, 1.2) * wander(rng, size, int(rng.integers(2, 25))))
        shape *= np.linspace(1, 0, size) ** 3 if rng.random() < 0.6 else np.hanning(size)
        sound = shaped_noise(rng, size, rng.uniform(-2, 9), rng.uniform(3, 12)) * shape
        around = samples[max(round((time - 2) * RATE), 0) : round((time + 1.5) * RATE)]
        add_at(result, sound * (loudest(around) * decibels(-rng.uniform(32, 55)) / loudest(sound)), time)
    return result


def add_contrast(clip: Clip, rng: Generator) -> Clip:
    """Make the start or the end of a clip a far quieter passage, whose onsets count all the same."""
    times = clip.onsets[:, 0]
    times = times[(times > 1.5) & (times < len(clip.samples) / RATE - 1.5)]
    if not len(times):
        return clip
    turn, quiet = rng.choice(times) * RATE, -rng.uniform(15, 48)
    if rng.random() < 0.5:
        corners, levels = [turn - 0.012 * RATE, turn], [quiet, 0]
    else:
        corners, levels = [turn, turn + rng.uniform(0.15, 0.6) * RATE], [0, quiet]
    gains = np.exp(np.interp(np.arange(len(clip.samples)), corners, levels) * np.log(10) / 20)
    return clip.with_samples(clip.samples * gains)


def add_silence(clip: Clip, rng: Generator) -> Clip:
    """Put exact zeros before some onsets, as an editor or a noise gate leaves them."""
    gain, times = np.ones(len(clip.samples), np.float32), clip.onsets[:, 0]
    for previous, (time, _, slack, *_) in zip([-0.2, *times], clip.onsets, strict=False):
        if time - previous > 0.3 and slack < 0.012 and rng.random() < 0.8:
            fade = rng.uniform(0.03, 0.1)
            start = max(round(rng.uniform(previous + 0.12, time - fade - 0.05) * RATE), 0)
            stop = round((time - rng.uniform(0.002, 0.006)) * RATE)
            gain[start:stop] = np.square((1 - np.arange(stop - start) / (fade * RATE)).clip(0))
    return clip.with_samples(clip.samples * gain)


def vary_gain(samples: Samples, rng: Generator) -> Samples:
    """Add slow swells, or sometimes the soft clipping of a loud master."""
    if rng.random() < 0.4:
        return np.tanh(samples * (rng.uniform(0.2, 0.9) / rms(samples)))
    return samples * np.exp(0.7 * wander(rng, len(samples), int(rng.integers(3, 12))), dtype=np.float32)


def transcode(samples: Samples, rng: Generator) -> Samples:
    """Encode as MP3 and decode again, at about 40 to 128 kbit/s."""
    file = io.BytesIO()
    level = rng.uniform(0.65, 0.96)
    scaled = samples * (0.7 / (np.abs(samples).max() + 1e-9))
    soundfile.write(file, scaled, RATE, format="MP3", compression_level=level, bitrate_mode="AVERAGE")
    file.seek(0)
    decoded = soundfile.read(file, dtype="float32")[0][: len(samples)]
    return np.pad(decoded, (0, len(samples) - len(decoded)))


# The effects in their order, by their keys in a config.
_CHAIN = {"room": reverberate, "gain": vary_gain, "rustle": add_rustle, "noise": add_noise}
_CHAIN |= {"equaliser": equalise, "band_limit": limit_band, "codec": transcode, "backdrop": add_backdrop}


def degrade(clip: Clip, rng: Generator, chances: Augmentation) -> Clip:
    """Put a clip through a random recording chain. The onsets stay where they are."""
    for name, effect in _CHAIN.items():
        if (chance := getattr(chances, name)) and rng.random() < chance:
            clip = clip.with_samples(effect(clip.samples, rng))
    # Last, so that no background drowns the quiet passage.
    if contrast := chances.contrast and rng.random() < chances.contrast:
        clip = add_contrast(clip, rng)
    if chances.silence and rng.random() < chances.silence:
        clip = add_silence(clip, rng)
    # Mostly near full scale; now and then so faint that the level normalisation meets its floor.
    level = -rng.uniform(0, 20 if contrast or rng.random() < 0.9 else 55)
    return clip.with_samples(clip.samples * (decibels(level) / (np.abs(clip.samples).max() + 1e-9)))

"""Synthetic notes and hits whose every sample is known, for notes.py and the tests."""

import numpy as np

RATE = 44100

# The amplitude of harmonic `n`.
TIMBRES = {
    "sine": lambda n: 1.0 * (n == 1),
    "sawtooth": lambda n: 1 / n,
    "square": lambda n: (n % 2) / n,
    "strong octave": lambda n: (0.3 + 0.7 * (n == 2)) / n**1.5,
    "no fundamental": lambda n: (n > 1) / n,
}
HITS = ("click", "noise", "kick", "bass", "pluck", "sine", "sawtooth")


def tone(pitch: float, seconds: float, timbre: str = "sawtooth", vibrato: float = 0.0) -> np.ndarray:
    """A tone of peak 1 with no envelope. `vibrato` is in semitones each way."""
    time = np.arange(round(seconds * RATE)) / RATE
    hertz = 440 * 2 ** ((pitch - 69 + vibrato * np.sin(2 * np.pi * 6 * time)) / 12)
    phase = 2 * np.pi * np.cumsum(hertz) / RATE
    harmonics = [n for n in range(1, 13) if n * hertz.max() < 20_000 and TIMBRES[timbre](n)]
    samples = sum(TIMBRES[timbre](n) * np.sin(n * phase) for n in harmonics)
    return samples / np.abs(samples).max()


def single_notes(timbre: str, count: int, seed: int, noise: float = 3e-5) -> tuple[np.ndarray, np.ndarray]:
    """Notes with pauses between, and `(count, 4)`: the start, end, level and pitch of each.

    They span the piano's range, 0.1 to 1 s and -40 to -1 dBFS. Some decay and some have vibrato.
    """
    random = np.random.default_rng(seed)
    parts, truth = [np.zeros(RATE // 3)], []
    for pitch in random.permutation(np.linspace(21, 107, count) + random.uniform(0, 1, count)):
        seconds, level = random.uniform(0.25 if pitch < 36 else 0.1, 1.0), random.uniform(-40, -1)
        note = tone(pitch, seconds, timbre, vibrato=random.choice([0, 0, 0.4]))
        time = np.arange(len(note)) / RATE
        note *= np.minimum(time / random.uniform(0.001, 0.02), 1) * np.exp(-time * random.choice([0, 2.5]))
        note *= np.minimum(time[::-1] / random.uniform(0.003, 0.05), 1)
        start = sum(map(len, parts)) / RATE
        truth.append((start, start + seconds, level, pitch))
        pause = np.zeros(round(random.uniform(0.08, 0.4) * RATE))
        parts += [note * 10 ** (level / 20) / np.abs(note).max(), pause]
    samples = np.concatenate(parts)
    return (samples + noise * random.standard_normal(len(samples))).astype(np.float32), np.array(truth)


def _hit(kind: str, rate: int, random: np.random.Generator) -> np.ndarray:
    time, hertz = np.arange(rate) / rate, random.uniform(80, 800)
    if kind == "click":
        return 1.0 * (time == 0)
    if kind == "noise":
        return 0.4 * random.standard_normal(rate) * np.exp(-time / 0.03)
    if kind == "kick":
        return np.sin(2 * np.pi * np.cumsum(50 + 100 * np.exp(-time / 0.02)) / rate) * np.exp(-time / 0.1)
    if kind == "bass":
        return np.sin(2 * np.pi * 55 * time) * np.exp(-time / 0.1)
    if kind == "sine":
        return np.sin(2 * np.pi * hertz * time) * np.minimum(time / 0.005, 1) * np.exp(-time / 0.1)
    if kind == "sawtooth":
        return (2 * ((hertz / 2 * time + 0.5) % 1) - 1) * np.exp(-time / 0.1)
    partials = (np.sin(2 * np.pi * hertz * n * time) * np.exp(-time * (2 + n)) / n for n in range(1, 5))
    return 0.6 * sum(partials) * (1 - np.exp(-time / 0.001)) * np.minimum(5 * time[::-1], 1)


def sharp_attacks(
    kind: str, count: int, seed: int, rate: int = RATE, noise: float = 1e-4
) -> tuple[np.ndarray, np.ndarray]:
    """Hits over 12 dB of level, 0.15 to 0.45 s apart, that overlap; and the first sample of each."""
    random = np.random.default_rng(seed)
    starts = np.cumsum(random.uniform(0.15, 0.45, count) * rate).astype(np.int64)
    samples = noise * random.standard_normal(starts[-1] + rate)
    for start in starts:
        samples[start : start + rate] += _hit(kind, rate, random) * 10 ** (random.uniform(-18, -6) / 20)
    return samples.astype(np.float32), starts


def background(kind: str, samples: int, random: np.random.Generator) -> np.ndarray:
    """Steady "white", "pink" or "brown" noise, or "hum" with a little hiss, at a power of 1."""
    hertz = np.fft.rfftfreq(samples, 1 / RATE).clip(min=30)
    slope = {"pink": 0.5, "brown": 1.0}.get(kind, 0.0)
    noise = np.fft.irfft(np.fft.rfft(random.standard_normal(samples)) / hertz**slope, samples)
    noise += 10 * tone(31.35, samples / RATE) if kind == "hum" else 0
    return noise / noise.std()


def beeps(
    sound: float | str, seconds: float, decibels: float, noise: str = "white", count: int = 6, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Beeps that lie `decibels` above a `background`, after pauses of 0.2 to 3 s; and their starts.

    The `sound` is a frequency in hertz, a "burst" of noise, or a "glide" over two octaves.
    """
    random, time = np.random.default_rng(seed), np.arange(round(seconds * RATE)) / RATE
    starts = np.cumsum((random.uniform(0.2, 3, count) + seconds) * RATE).astype(np.int64)
    samples = background(noise, starts[-1] + len(time) + 2 * RATE, random)
    for start in starts:
        if sound == "burst":
            beep = random.standard_normal(len(time))
        else:
            hertz = 700 * 4 ** (time / seconds) if sound == "glide" else np.full(len(time), sound)
            beep = np.sqrt(2) * np.sin(2 * np.pi * np.cumsum(hertz) / RATE)
        samples[start : start + len(time)] += beep * 10 ** (decibels / 20)
    return (0.005 * samples).astype(np.float32), starts / RATE


def hits_in_noise(kind: str, count: int, seed: int, decibels: float = 20) -> tuple[np.ndarray, np.ndarray]:
    """Hits whose first 20 ms lie `decibels` above white noise; and the first sample of each."""
    random = np.random.default_rng(seed)
    starts = np.arange(1, count + 1) * RATE // 2 + random.integers(0, 441, count)
    samples = random.standard_normal(starts[-1] + RATE)
    for start in starts:
        hit = _hit(kind, RATE, random)[: RATE // 2] * np.minimum(np.arange(RATE // 2)[::-1] / 4000, 1)
        samples[start : start + len(hit)] += hit * 10 ** (decibels / 20) / np.sqrt(np.mean(hit[:882] ** 2))
    return (samples / 400).astype(np.float32), starts

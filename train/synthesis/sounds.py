"""Single sounds from anywhere in the range of hearing. Each begins at its first sample."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from .acoustics import log_uniform, shaped_noise, wander
from .clips import RATE, Wave, rms
from .oscillators import periodic

LOWEST, HIGHEST = 24.0, 18500.0


def _times(seconds: float) -> Wave:
    return np.arange(max(int(seconds * RATE), 8)) / RATE


def _edged(wave: Wave, rng: Generator, hard: float) -> Wave:
    """Fade in and out. Each edge is left hard with the chance `hard`."""
    size = len(wave)
    rise = 0 if rng.random() < hard else min(int(log_uniform(rng, 0.001, 0.03) * RATE), size // 3)
    fall = 0 if rng.random() < hard else min(int(log_uniform(rng, 0.001, 0.1) * RATE), size // 2)
    power = rng.choice([1, 2])
    wave[:rise] *= np.sin(np.linspace(0, np.pi / 2, rise)) ** power
    wave[size - fall :] *= np.cos(np.linspace(0, np.pi / 2, fall)) ** power
    return wave


def _band_noise(rng: Generator, size: int, centre: float, octaves: float) -> Wave:
    """Synthesise noise of unit power in a band that is `octaves` wide around `centre` hertz."""
    length = fft.next_fast_len(max(size, 4096), real=True)
    distance = np.log2(np.maximum(fft.rfftfreq(length, 1 / RATE), 1) / centre) / (octaves / 2)
    gain = 1 / np.sqrt(1 + distance ** int(rng.choice([4, 8, 16])))
    noise = fft.irfft(fft.rfft(rng.standard_normal(length)) * gain, length)
    return noise[:size] / rms(noise)


def beep(rng: Generator) -> Wave:
    """Synthesise a steady sine, square or sawtooth, or the two tones of a telephone key."""
    kind = rng.choice(["sine", "rich", "pair"], p=[0.5, 0.25, 0.25])
    hertz = log_uniform(rng, *{"sine": (LOWEST, HIGHEST), "rich": (60, 9000), "pair": (300, 5000)}[kind])
    hertz = log_uniform(rng, 4000, HIGHEST) if kind == "sine" and rng.random() < 0.25 else hertz
    frequency = np.full(len(_times(max(log_uniform(rng, 0.02, 0.9), 4 / hertz))), hertz)
    numbers = np.arange(1.0, 200 if kind == "rich" else 2)
    wave = periodic(rng, frequency, numbers ** -rng.uniform(0.8, 2) * (numbers % 2 + rng.choice([0, 9])))
    if kind == "pair":
        wave += rng.uniform(0.5, 1.3) * periodic(rng, frequency * rng.uniform(1.2, 2.5), np.ones(1))
    return _edged(wave, rng, rng.choice([0.1, 0.95]))


def drone(rng: Generator) -> Wave:
    """Synthesise a note so low that its cycles can be told apart."""
    time, hertz = _times(log_uniform(rng, 0.5, 4)), log_uniform(rng, LOWEST, 65)
    numbers = np.arange(1.0, rng.choice([3, 10, 30, 100, 300, 900]))
    amplitudes = numbers ** -rng.choice([1, 1, rng.uniform(0.8, 1.8)])
    amplitudes *= numbers % 2 + rng.choice([0, 99, 99])
    wave = periodic(rng, np.full(len(time), hertz), amplitudes, in_phase=rng.random() < 0.85)
    return _edged(wave * np.exp(-time * rng.choice([0, 0, 1.0])), rng, 0.4)


def call(rng: Generator) -> Wave:
    """Synthesise a glide or an animal's call, at any pitch."""
    hertz = log_uniform(rng, 400, 5000) if rng.random() < 0.55 else log_uniform(rng, 110, 16000)
    return _call(rng, log_uniform(rng, 0.02, 0.35), hertz)


def whistle(rng: Generator) -> Wave:
    """Synthesise a nearly pure tone that glides evenly.

    It enters one band after another, and only the first counts.
    """
    hertz = log_uniform(rng, 2500, 13000) if rng.random() < 0.6 else log_uniform(rng, 180, 2500)
    return _glide(rng, hertz, (0.004, 0.06))


def slow_whistle(rng: Generator) -> Wave:
    """Synthesise a whistle with a soft attack. Most are as low as a hoot."""
    hertz = log_uniform(rng, 170, 800) if rng.random() < 0.6 else log_uniform(rng, 800, 11000)
    return _glide(rng, hertz, (0.025, 0.11))


def _glide(rng: Generator, hertz: float, attacks: tuple[float, float]) -> Wave:
    """Synthesise a tone that glides evenly around `hertz`, with an attack time within `attacks`."""
    time = _times(log_uniform(rng, 0.1, 0.6))
    octaves = rng.choice([-1, 1]) * log_uniform(rng, 0.04, 0.7) * np.linspace(-0.5, 0.5, len(time))
    wave = periodic(rng, hertz * 2**octaves, np.array([1, rng.choice([0, 0, 0.1])]))
    rise, fall = time / log_uniform(rng, *attacks), time[::-1] / log_uniform(rng, 0.01, 0.12)
    return wave * np.minimum(rise, fall).clip(0, 1) ** rng.choice([1, 2])


def syllable(rng: Generator) -> Wave:
    """Synthesise a short, high call.

    Some break into a second part at another pitch, with no pause between.
    """
    hertz = log_uniform(rng, 500, 7000)
    if rng.random() < 0.55:
        return _call(rng, log_uniform(rng, 0.025, 0.18), hertz)
    first = _call(rng, rng.uniform(0.02, 0.07), hertz)
    other = hertz * 2 ** rng.uniform(-1, 1) if rng.random() < 0.5 else log_uniform(rng, 1000, 7000)
    second = _call(rng, log_uniform(rng, 0.02, 0.1), other)
    start = len(first) - int(rng.uniform(0.001, 0.012) * RATE)
    second *= rms(first) / rms(second) * log_uniform(rng, 0.3, 3)
    return np.pad(first, (0, start + len(second) - len(first))) + np.pad(second, (start, 0))


def _call(rng: Generator, seconds: float, hertz: float) -> Wave:
    """Synthesise a wandering pitch that may be trilled, rough or breathy."""
    time = _times(seconds)
    size = len(time)
    knots = int(rng.integers(2, 3 + min(int(time[-1] / 0.025), 4)))
    octaves = log_uniform(rng, 0.02, 0.6) * wander(rng, size, knots)
    if rng.random() < 0.3:
        octaves += log_uniform(rng, 0.01, 0.2) * np.sin(2 * np.pi * log_uniform(rng, 35, 300) * time)
    if rng.random() < 0.5:
        octaves += log_uniform(rng, 0.003, 0.12) * wander(rng, size, 2 + size // int(rng.integers(20, 250)))
    frequency = np.clip(hertz * 2**octaves, 60, HIGHEST)
    numbers = np.arange(1.0, rng.choice([2, 2, 4, 8, 25]))
    formant = np.log2(numbers * hertz / max(hertz, log_uniform(rng, 500, 6000)))
    amplitudes = np.exp(0.7 * rng.standard_normal(len(numbers)))
    amplitudes /= 1 + (formant / rng.uniform(0.3, 1.5)) ** 2
    wave = periodic(rng, frequency, amplitudes, in_phase=False)
    if rng.random() < 0.4:
        noise = _band_noise(rng, size, min(hertz * rng.uniform(1, 4), 14000), rng.uniform(0.7, 3))
        wave += noise * log_uniform(rng, 0.02, 1.5) * np.exp(0.7 * wander(rng, size, knots))
    if rng.random() < 0.25:
        wave *= 1 + rng.uniform(0.3, 1) * np.sin(2 * np.pi * log_uniform(rng, 55, 250) * time)
    wave *= np.exp(rng.uniform(0, 0.55) * wander(rng, size, knots + 1))
    if rng.random() < 0.25:
        return wave * np.hanning(size) ** (1 if size < 0.07 * RATE else 0.4)
    return _edged(wave, rng, 0.15)


def burst(rng: Generator) -> Wave:
    """Synthesise noise in a band, held or dying away."""
    time, centre = _times(log_uniform(rng, 0.015, 0.5)), log_uniform(rng, 150, 16000)
    wave = _band_noise(rng, len(time), centre, max(log_uniform(rng, 0.3, 7), 300 / centre))
    return _edged(wave * np.exp(-time / time[-1] * rng.choice([0, 0, 2, 6])), rng, 0.4)


def thump(rng: Generator) -> Wave:
    """Synthesise a dull, low blow, from a heartbeat to a kick drum."""
    decay, hertz = log_uniform(rng, 0.012, 0.12), log_uniform(rng, 28, 160)
    time = _times(decay * rng.uniform(4, 9))
    sweep = 1 + rng.choice([0, 0, rng.uniform(0, 2.5)]) * np.exp(-time / log_uniform(rng, 0.008, 0.05))
    wave = np.sin(2 * np.pi * np.cumsum(hertz * sweep) / RATE)
    wave += rng.choice([0, 0, 0.6]) * _band_noise(rng, len(time), 1.5 * hertz, 2.5)
    return wave * np.exp(-time / decay) * (1 - np.exp(-time / log_uniform(rng, 0.0002, 0.012)))


def flap(rng: Generator) -> Wave:
    """Synthesise a few cycles of a low tone that swell and fade, as from a wing or a subwoofer."""
    hertz = log_uniform(rng, 38, 160)
    time = _times(np.clip(rng.uniform(1.8, 5) / hertz, 0.025, 0.07))
    wave = np.sin(2 * np.pi * (hertz * time + rng.choice([0, rng.random()])))
    return wave * np.sin(np.pi * (time / time[-1]) ** rng.uniform(0.4, 1)).clip(0) ** rng.uniform(1, 2)


def tick(rng: Generator) -> Wave:
    """Synthesise a click of a few milliseconds, as from a clock, a ratchet or an insect."""
    decay, centre = log_uniform(rng, 0.0003, 0.004), log_uniform(rng, 1500, 13000)
    time = _times(7 * decay)
    ring = rng.choice([0, 0, 2]) * np.sin(2 * np.pi * centre * time)
    return (ring + _band_noise(rng, len(time), centre, rng.uniform(1, 4))) * np.exp(-time / decay)


def rub(rng: Generator) -> Wave:
    """Synthesise a hand that brushes or lands on an instrument: a short, dull noise without a pitch."""
    size = len(_times(log_uniform(rng, 0.03, 0.35)))
    wave: Wave = shaped_noise(rng, size, rng.uniform(0, 9), rng.uniform(0, 6)).astype(np.float64)
    if rng.random() < 0.5:
        wave = _band_noise(rng, size, log_uniform(rng, 200, 3000), rng.uniform(2, 6))
    shape = rng.uniform(0, 0.5) * wander(rng, size, 8) - np.linspace(0, rng.uniform(0, 4), size)
    return _edged(wave * np.exp(shape), rng, 0.3)


def strike(rng: Generator) -> Wave:
    """Synthesise a struck body: modes, noise or both, as in a bell, a cymbal or a snare drum."""
    decay = log_uniform(rng, 0.005, 0.15)
    time = _times(min(decay * rng.uniform(5, 10), 1))
    hertz = log_uniform(rng, 120, 500) if rng.random() < 0.4 else log_uniform(rng, 60, 16000)
    wave = np.zeros(len(time))
    for number in np.arange(1, rng.choice([2, 2, 4, 7])) ** rng.uniform(0.7, 1.6):
        if hertz * number < HIGHEST:
            wave += np.sin(2 * np.pi * hertz * number * time) / number
    noise = shaped_noise(rng, len(time), rng.choice([0, 0, rng.uniform(-6, 6)]), rng.choice([0, 4]))
    tone, hiss = [(1, 0), (0, 1), (1, log_uniform(rng, 0.1, 2))][rng.choice(3, p=[0.25, 0.25, 0.5])]
    return (tone * wave + hiss * noise) * np.exp(-time / decay)


def plosive(rng: Generator) -> Wave:
    """Synthesise percussion of the mouth: a pop, and at once a hiss or a hum that belongs to it."""
    pop = (thump if rng.random() < 0.5 else strike)(rng)[: RATE // 3]
    time, lag = _times(log_uniform(rng, 0.05, 0.35)), int(rng.uniform(0, 0.02) * RATE)
    if rng.random() < 0.7:
        tail = _band_noise(rng, len(time), log_uniform(rng, 900, 9000), rng.uniform(1, 4))
    else:
        pitch = log_uniform(rng, 70, 220) * 2 ** (-rng.uniform(0, 0.6) * time / time[-1])
        tail = periodic(rng, pitch, np.arange(1.0, 25) ** -rng.uniform(1, 2.5))
    swells = np.exp(0.35 * wander(rng, len(time), 8) - rng.uniform(0, 4) * time / time[-1])
    tail = _edged(tail * swells, rng, 0)
    wave = np.zeros(max(len(pop), lag + len(tail)))
    wave[: len(pop)] = pop / np.abs(pop).max() * np.linspace(1, 0, len(pop))
    wave[lag : lag + len(tail)] += tail * log_uniform(rng, 0.03, 0.5)
    return wave


def string(rng: Generator, hertz: float, seconds: float, brightness: float, decay: float) -> Wave:
    """Synthesise a plucked string, whose upper partials die first."""
    time, numbers = _times(seconds), np.arange(1.0, 5 + 30 * brightness)
    frequency, amplitudes = np.full(len(time), hertz), numbers ** (brightness - 2)
    bright = periodic(rng, frequency, amplitudes) * np.exp(-3 * time / decay)
    return bright + 0.7 * periodic(rng, frequency, amplitudes[:3]) * np.exp(-time / decay)

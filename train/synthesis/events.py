"""Sequences of sounds that need not be music: beeps and calls, accents and ghost notes, strums."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.ndimage import uniform_filter1d

from . import sounds
from .acoustics import hum, log_uniform, loudest, shaped_noise
from .clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Clip, Samples, Wave, add_at, decibels, marks, rms
from .oscillators import hertz

Makers = dict[Callable[[Generator], Wave], float]

_MAKERS: Makers = {
    sounds.beep: 0.19,
    sounds.call: 0.26,
    sounds.whistle: 0.2,
    sounds.burst: 0.08,
    sounds.thump: 0.08,
    sounds.strike: 0.05,
    sounds.plosive: 0.06,
    sounds.drone: 0.08,
}
_OPEN_STRINGS = np.array([40, 45, 50, 55, 59, 64])


def _unit(sound: Wave) -> Wave:
    """Scale a sound so that its loudest moment has a level of 1."""
    return sound / loudest(sound)


def _over_background(
    samples: Samples, rng: Generator, faintest: float, clearance: float = 12, humming: float = 0.15
) -> Samples:
    """Mostly add noise or hum, at least `clearance` dB below the `faintest` sound."""
    if rng.random() < 0.25:
        return samples
    if rng.random() < humming:
        background = hum(rng, len(samples))
    else:
        slope = rng.choice([0, 3, rng.uniform(0, 8)])
        background = shaped_noise(rng, len(samples), slope, rng.choice([0, 4]))
    return samples + background * (faintest * decibels(-rng.uniform(clearance, 58)))


def _sequence(
    rng: Generator, chances: Makers, pausing: float, longest_gap: float = 0.6, contrast: float = 0.0
) -> tuple[Clip, float]:
    """Play a small vocabulary of sounds with gaps between, and also give the gain of the faintest.

    Each sound of the vocabulary keeps a level of its own, up to `contrast` dB under the others.
    """
    makers = list(chances)
    chosen = rng.choice(len(makers), rng.choice([1, 1, 1, 2, 4]), p=list(chances.values()))
    vocabulary = [_unit(makers[rng.choice(chosen)](rng)) for _ in range(rng.choice([1, 3, 8, 16, 16]))]
    gap, dynamics = log_uniform(rng, 0.025, longest_gap), rng.choice([0, 3, 7])
    samples, onsets, gains = np.zeros(CLIP_SAMPLES, np.float32), [], []
    levels = -rng.uniform(0, contrast, len(vocabulary)) if contrast else np.zeros(len(vocabulary))
    time, index = log_uniform(rng, 0.1, 2), 0
    while time < CLIP_SECONDS:
        index = index if rng.random() < 0.3 else int(rng.integers(len(vocabulary)))
        sound = vocabulary[index]
        gains.append(decibels(-min(abs(rng.normal(0, 1.4 * dynamics)) - levels[index], 24 + contrast / 6)))
        add_at(samples, sound * gains[-1], time)
        onsets.append(time + np.argmax(np.abs(sound) > 0.12) / RATE)
        audible = len(sound) - np.argmax(np.abs(sound[::-1]) > 0.1)
        pause = rng.uniform(0.3, 1.8) if rng.random() < pausing else gap * log_uniform(rng, 0.5, 2)
        time += max(audible / RATE + pause, 0.055)
    return Clip(samples, marks(onsets, slack=0.003)).cut(0, CLIP_SAMPLES), min(gains)


def events(rng: Generator, chances: Makers = _MAKERS) -> Clip:
    """Play a sequence of sounds from the makers in `chances`, mostly over a background."""
    clip, faintest = _sequence(rng, chances, 0.06)
    return clip.with_samples(_over_background(clip.samples, rng, faintest))


def hushed(rng: Generator) -> Clip:
    """Synthesise pauses in a very clean recording.

    Their noise seems to swell half a second after the last sound.
    """
    clip, _ = _sequence(rng, _MAKERS, 0.4)
    noise = shaped_noise(rng, CLIP_SAMPLES, rng.choice([0, 0, 3, 6]), rng.choice([0, 4]))
    return clip.with_samples(clip.samples + noise * decibels(-rng.uniform(55, 100)))


def calls(rng: Generator) -> Clip:
    """Synthesise animals and signals, which are of no family."""
    return events(rng, {sounds.call: 0.9, sounds.beep: 0.1})


def whistles(rng: Generator) -> Clip:
    """Synthesise whistles and hoots close over noise.

    The labels are loose, so a causal network may wait to be sure.
    """
    clip, faintest = _sequence(rng, {sounds.slow_whistle: 1.0}, 0.7)
    noise = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 5), rng.choice([0, 3]))
    samples = clip.samples + noise * (faintest * decibels(-rng.uniform(2, 14)))
    return Clip(samples, marks(clip.onsets[:, 0], slack=0.02))


def glides(rng: Generator) -> Clip:
    """Synthesise whistles over noise, most of them high. Each band that one enters stands out anew."""
    clip, faintest = _sequence(rng, {sounds.whistle: 1.0}, 0.3)
    noise = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 5), 0)
    samples = clip.samples + noise * (faintest * decibels(-rng.uniform(4, 22)))
    return Clip(samples, marks(clip.onsets[:, 0], slack=0.01))


def song(rng: Generator) -> Clip:
    """Synthesise quick runs of short, high calls, as of a songbird."""
    clip, faintest = _sequence(rng, {sounds.syllable: 0.9, sounds.burst: 0.1}, 0.06, 0.12, rng.uniform(5, 30))
    return Clip(_over_background(clip.samples, rng, faintest), marks(clip.onsets[:, 0], slack=0.008))


def drones(rng: Generator) -> Clip:
    """Synthesise very low notes, whose cycles would pass for a roll."""
    return events(rng, {sounds.drone: 1.0})


def beats(rng: Generator) -> Clip:
    """Synthesise percussion that is no drum kit: knocks, thumps and mouth sounds."""
    makers: Makers = {sounds.thump: 0.25, sounds.strike: 0.3, sounds.plosive: 0.45}
    clip, faintest = _sequence(rng, makers, 0.06, 0.4, rng.uniform(0, 22))
    return Clip(_over_background(clip.samples, rng, faintest), clip.onsets, "drums")


def strokes(rng: Generator, hardest: float = 0.5) -> Clip:
    """Play accents with ghost notes in their tails, or a pattern that fades or grows by 35 dB."""
    makers = [sounds.strike, sounds.strike, sounds.strike, sounds.thump, sounds.plosive]
    kit = [_unit(makers[rng.integers(len(makers))](rng)) for _ in range(rng.choice([1, 1, 2, 4]))]
    pulse, bar = log_uniform(rng, 0.07, 0.35), int(rng.integers(2, 7))
    ghost, fade = (rng.uniform(10, 30), 0.0) if rng.random() < 0.75 else (0.0, rng.uniform(-35, 35))
    if ghost and rng.random() < hardest:
        # The hardest case: the ghost note comes just as the accent has fallen to its level.
        kit = [_unit(max((sounds.strike(rng) for _ in range(3)), key=len))]
        tail = np.sqrt(np.abs(uniform_filter1d(np.square(kit[0]), RATE // 50)))
        pulse = float(np.clip(np.sum(tail > decibels(rng.uniform(-5, 2) - ghost)) / RATE, 0.08, 0.4))
    samples, onsets, gains = np.zeros(CLIP_SAMPLES, np.float32), [], []
    for index, beat in enumerate(np.arange(rng.uniform(0.1, 1.2), CLIP_SECONDS - 0.05, pulse)):
        if index % bar and rng.random() < 0.15:
            continue
        time, sound = beat + rng.normal(0, 0.003), kit[rng.integers(len(kit))]
        gain = decibels(fade * time / CLIP_SECONDS - ghost * (index % bar > 0) + rng.normal(0, 1))
        # A stroke far under the tail of the last one would be inaudible.
        gains.append(max(gain, 0.7 * rms(samples[round(time * RATE) :][: RATE // 100])))
        add_at(samples, sound * gains[-1], time)
        onsets.append(time)
    return Clip(_over_background(samples, rng, min(gains), 16, 0.4), marks(onsets)).cut(0, CLIP_SAMPLES)


def rolls(rng: Generator) -> Clip:
    """Play one short stroke, two to six times in a row. Unlike the cycles of a low note, each counts."""
    decay, frequency = log_uniform(rng, 0.004, 0.022), log_uniform(rng, 200, 6000)
    ring = np.arange(int(decay * rng.uniform(6, 10) * RATE)) / RATE
    noise = rng.choice([0, 0, 0, 0.3]) * rng.standard_normal(len(ring))
    stroke = _unit((np.sin(2 * np.pi * frequency * ring) + noise) * np.exp(-ring / decay))
    dynamics, time = rng.choice([0, 2]), rng.uniform(0.1, 0.8)
    samples, onsets = np.zeros(CLIP_SAMPLES, np.float32), []
    while time < CLIP_SECONDS:
        step = log_uniform(rng, 0.037, 0.065)
        for _ in range(rng.integers(2, 7)):
            add_at(samples, stroke * decibels(rng.normal(0, dynamics)), time)
            onsets.append(time)
            time += step
        time += log_uniform(rng, 0.15, 0.8)
    return Clip(_over_background(samples, rng, 1.0, 25), marks(onsets)).cut(0, CLIP_SAMPLES)


def drum_rolls(rng: Generator) -> Clip:
    """Play long rolls on a drum that still rings when the next stroke comes."""
    decay, frequency = log_uniform(rng, 0.012, 0.06), log_uniform(rng, 110, 500)
    ring = np.arange(int(7 * decay * RATE)) / RATE
    rattle = shaped_noise(rng, 3 * len(ring), rng.choice([0, 0, rng.uniform(-2, 5)]), rng.choice([0, 3]))
    skin = log_uniform(rng, 0.1, 2.5) * np.sin(2 * np.pi * frequency * ring)
    dynamics, varied = rng.choice([0, 0.7, 1.5]), rng.random() < 0.7
    samples, onsets, time = np.zeros(CLIP_SAMPLES, np.float32), [], rng.uniform(0.1, 0.8)
    while time < CLIP_SECONDS:
        step, unevenness = log_uniform(rng, max(0.036, 0.75 * decay), 0.085), rng.choice([0, 0.002])
        for _ in range(rng.integers(3, 36)):
            stroke = skin + rattle[varied * rng.integers(2 * len(ring)) :][: len(ring)]
            add_at(samples, stroke * np.exp(-ring / decay) * decibels(rng.normal(0, dynamics)), time)
            onsets.append(time)
            time += step + rng.normal(0, unevenness)
        time += log_uniform(rng, 0.2, 1)
    return Clip(_over_background(samples, rng, 1.0, 25), marks(onsets)).cut(0, CLIP_SAMPLES)


def _train(rng: Generator, kit: list[Wave], gaps: Wave, dynamics: float) -> Clip:
    """Play the sounds of `kit` in turn with these gaps in seconds, in one or more bouts."""
    samples, onsets = np.zeros(CLIP_SAMPLES, np.float32), []
    time, bout = rng.uniform(0.1, 2), rng.choice([int(rng.integers(6, 40)), len(gaps)])
    for index, gap in enumerate(gaps, 1):
        sound = kit[index % len(kit)]
        add_at(samples, sound * decibels(rng.normal(0, dynamics)), time)
        onsets.append(time + np.argmax(np.abs(sound) > 0.12) / RATE)
        time += gap if index % bout else rng.uniform(0.6, 2.5)
    return Clip(samples, marks(onsets, slack=0.003)).cut(0, CLIP_SAMPLES)


def ticks(rng: Generator) -> Clip:
    """Synthesise faint clicks at a steady pace in hiss.

    Only their regularity tells them from drops of rain.
    """
    kit = [sounds.tick(rng) for _ in range(rng.choice([1, 1, 2]))]
    gaps = log_uniform(rng, 0.06, 0.6) * (1 + rng.choice([0, 0.01, 0.03]) * rng.standard_normal(135))
    clip = _train(rng, [_unit(each) for each in kit], gaps, rng.uniform(0, 2.5))
    noise = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 4.5), rng.choice([0, 2]))
    # The level is set in the ticks' own band, where they must be audible.
    spectrum = np.abs(fft.rfft(kit[0], CLIP_SAMPLES)) ** 2
    noise_in_band = rms(fft.irfft(fft.rfft(noise) * np.sqrt(spectrum / spectrum.max())))
    return clip.with_samples(clip.samples + noise / noise_in_band * decibels(-rng.triangular(7, 12, 28)))


def beeps(rng: Generator) -> Clip:
    """Synthesise a row of beeps, as from a telephone or an alarm. Their hard ends are no onsets."""
    kit = [_unit(sounds.beep(rng)) for _ in range(rng.choice([1, 1, 3]))]
    gap = max(map(len, kit)) / RATE + log_uniform(rng, 0.04, 0.4)
    clip = _train(rng, kit, np.full(135, gap), rng.uniform(0, 2))
    noise = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 3), 0) * rng.choice([0, 1, 1])
    return clip.with_samples(clip.samples + noise * decibels(-rng.uniform(35, 90)))


def drumming(rng: Generator) -> Clip:
    """Synthesise low thumps that speed up and slow down, over noise. Even 55 ms apart, they are no rumble."""
    sound = _unit(sounds.flap(rng) if rng.random() < 0.65 else sounds.thump(rng))
    audible = (len(sound) - np.argmax(np.abs(sound[::-1]) > 0.4)) / RATE
    shortest = max(log_uniform(rng, 0.055, 0.13), 1.3 * audible)
    slowing = np.square((np.arange(150) - rng.uniform(0, 30)) / rng.uniform(5, 40))
    gaps = np.minimum(shortest * (1 + rng.choice([0, 1, 1]) * slowing), 0.7)
    clip = _train(rng, [sound], gaps, rng.uniform(0, 2))
    noise = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 5), rng.choice([0, 3]))
    return clip.with_samples(clip.samples + noise * decibels(-rng.triangular(8, 14, 45)))


def strummed(rng: Generator, pluck: Callable[[int, float], Wave]) -> Clip:
    """Play chords whose strings follow within up to 100 ms, and count as one onset each.

    `pluck` gives the sound of a MIDI pitch that lasts so many seconds.
    """
    lag, pace = rng.uniform(0.003, 0.018), log_uniform(rng, 0.3, 1.4)
    samples, onsets, time = np.zeros(CLIP_SAMPLES, np.float32), [marks([])], rng.uniform(0.1, 1)
    while time < CLIP_SECONDS:
        pitches = (_OPEN_STRINGS + rng.integers(0, 4, 6) + rng.integers(0, 8))[rng.choice([0, 0, 1, 2]) :]
        length, step = pace * rng.choice([0.7, 1, 1, 1.5]), lag * rng.uniform(0.8, 1.15)
        ring, damping = length * rng.choice([0.7, 1, 1.05]), log_uniform(rng, 0.02, 0.15)
        for index, pitch in enumerate(pitches if rng.random() < 0.65 else pitches[::-1]):
            sound = _unit(pluck(int(pitch), ring - index * step))
            sound = sound * np.minimum(np.arange(len(sound))[::-1] / (damping * RATE), 1)
            add_at(samples, sound * decibels(rng.normal(0, 2)), time + index * step)
        span = step * (len(pitches) - 1)
        onsets.append(marks([time + 0.25 * span], slack=0.2 * span))
        time += length
    return Clip(samples, np.concatenate(onsets), "plucked").cut(0, CLIP_SAMPLES)


def strums(rng: Generator) -> Clip:
    """Strum chords on modelled strings."""
    brightness, decay = rng.uniform(0.2, 1.2), log_uniform(rng, 0.25, 2)
    clip = strummed(rng, lambda pitch, seconds: sounds.string(rng, hertz(pitch), seconds, brightness, decay))
    return Clip(_over_background(clip.samples, rng, 1.0, 14, 0.6), clip.onsets)

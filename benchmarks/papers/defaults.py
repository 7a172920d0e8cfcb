"""The tables on the default settings: their scores, their cues, and where they leave the papers."""

from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import support

# isort: split
import numpy as np

from papers import variants
from papers.printed import BELLO, BENETOS, EFFECT_HEADINGS, HOLZAPFEL, Tables, effects, figure
from papers.scoring import HELD_OUT, TUNING, Recording, load, peaks
from torchonset import create_detector
from torchonset.features.energy import HighFrequencyContent
from torchonset.features.prediction import PhaseDeviation
from torchonset.fusion.decision import DecisionFusion
from torchonset.methods import METHODS
from torchonset.recipes import bello, benetos, holzapfel
from torchonset.strength.envelope import Total
from torchonset.strength.noise import NoiseGate

# The recordings that each paper scores a method on, and its F.
PUBLISHED = {
    **{name: ("holzapfel", each[0]) for name, each in (HOLZAPFEL | BENETOS).items() if name in METHODS},
    **{name: ("bello", score) for name, score in BELLO.items()},
}
FORMS = {
    "spectral-flux": holzapfel.SPECTRAL_FLUX,
    "phase-slope": holzapfel.PHASE_SLOPE,
    "pitch-yin": holzapfel.PITCH_YIN,
    "auditory-flux": benetos.FLUX,
    "auditory-group-delay": benetos.GROUP_DELAY,
    "pitch-hps": benetos.PITCH_HPS,
    "complex-domain": bello.COMPLEX_DOMAIN,
    "hfc": bello.HFC,
    "spectral-difference": bello.SPECTRAL_DIFFERENCE,
    "phase-deviation": bello.PHASE_DEVIATION,
    "wavelet": bello.WAVELET,
    "ica": bello.ICA,
}
FUSIONS = {
    "fusion": ("spectral-flux", "phase-slope", "pitch-yin"),
    "auditory-fusion": ("auditory-flux", "auditory-group-delay", "pitch-hps"),
}
SUITS = {
    "mixes, vibrato": ["superflux"],
    "mixes, tremolo": ["complexflux"],
    "pitched solos": ["fusion", "auditory-fusion", "auditory-flux", "auditory-group-delay"],
    "plucked, struck": [
        "spectral-flux",
        "phase-slope",
        "complex-domain",
        "spectral-difference",
        "phase-deviation",
    ],
    "slurs in a solo": ["pitch-yin", "pitch-hps", "correlation"],
    "drums": ["hfc", "wavelet", "ica", "log-energy", "energy"],
    "varied corpora": ["adaptive"],
}


def score_tables(data: Path) -> Tables:
    found = {name: peaks(create_detector(name), load(data, where)) for name, (where, _) in PUBLISHED.items()}
    rows = []
    for name, (where, published) in PUBLISHED.items():
        tuning, held_out = found[name].of(folds=TUNING), found[name].of(folds=HELD_OUT)
        own = held_out.at(create_detector(name).threshold).f_measure
        rows.append([f"`{name}`", where, published, tuning.f, held_out.f, own])
    yield (
        "defaults",
        ["method", "set", "the paper", "folds 0 to 3", "folds 4 and 5", "the same, own threshold"],
        rows,
    )
    rows = []
    for name, members in FUSIONS.items():
        gains = [
            found[name].of(folds=f).f - max(found[m].of(folds=f).f for m in members)
            for f in (TUNING, HELD_OUT, "")
        ]
        rows.append([f"`{name}`", PUBLISHED[name][1] - max(PUBLISHED[m][1] for m in members), *gains])
    yield (
        "gains",
        ["gain over the best member", "the paper", "folds 0 to 3", "folds 4 and 5", "all folds"],
        rows,
    )
    rows = []
    for name in variants.SINGLE_CUES:
        spoilt = (
            variants.without_cue(name, spoil) for spoil in (variants.flattened, variants.reversed_in_time)
        )
        rows.append(
            [
                f"`{name}`",
                found[name].f,
                *(peaks(each.build(), load(data, PUBLISHED[name][0])).f for each in spoilt),
            ]
        )
    yield "cues", ["method", "F", "its cue flattened", "its cue reversed in time"], rows


def _revoted(method: str, **changes: object) -> DecisionFusion:
    voting = (holzapfel if method == "fusion" else benetos).VOTING | changes
    return DecisionFusion(list(create_detector(method).members), **voting)


def departure_tables(data: Path) -> Tables:
    """Each row takes one departure back."""

    def novelty(**options):
        return lambda each: each.default.with_novelty(**options)

    def feature(**options):
        return lambda each: each.default.with_feature(**options)

    def printed_rule(each):
        return replace(each.published, picking=replace(each.default.picking, normalise="z-score"))

    linear = {"linear magnitudes, not compressed ones": novelty(depth=None)}
    level = {"the curve, not its rise": lambda each: replace(each.default, novelty=Total)}
    steady = partial(variants.SteadyPhase, **bello.COMPLEX_DOMAIN.default.feature.keywords)
    changes = {
        "spectral-flux": linear | {"all frequencies, not those under 4.6 kHz": feature(max_frequency=22050)},
        "phase-slope": {
            "crossings that swing both ways, not graded dips": novelty(graded=False, level=0.1),
            "a window of 93 ms, not 140": feature(window=0.0928),
            "the paper's window, bands and median of each bin": lambda each: replace(
                each.default, feature=each.published.feature
            ),
        },
        "pitch-yin": {
            "steps of one track, not shares that arrive": printed_rule,
            "faint frames count too": novelty(depth=60),
        },
        "auditory-flux": linear | {"no maximum over neighbouring channels": novelty(spread=0)},
        "auditory-group-delay": {
            "faint channels count too": novelty(depth=100),
            "no weight for high channels": novelty(tilt=0),
        },
        "pitch-hps": {
            "harmonics 1, 2 and 4, not 1, 2 and 3": novelty(harmonics=(1, 2, 4)),
            "no harmonic product": novelty(harmonics=(1,)),
            "nearly one pitch at a time, not shares": novelty(sharpness=30),
        },
        "complex-domain": {
            "magnitudes, not their roots": feature(exponent=1.0),
            "falling bins count too": feature(rectified=False),
            "no phase": lambda each: replace(each.default, feature=steady),
        },
        "hfc": linear
        | level
        | {"squares, not magnitudes": lambda each: replace(each.default, feature=HighFrequencyContent)},
        "spectral-difference": linear,
        "phase-deviation": {
            "the mean deviation, not its weighted rise": lambda each: replace(
                each.default, feature=PhaseDeviation, novelty=Total
            )
        },
        "wavelet": linear | level | {"equal scales, not the finest favoured": feature(exponent=0)},
        "ica": level,
    }

    def printed_picking(each):
        return replace(each.default, picking=replace(each.published.picking, lag=each.default.picking.lag))

    rows = []
    for name, each in FORMS.items():
        undone = changes[name] | {"the paper's peak picking": printed_picking}
        recordings = load(data, PUBLISHED[name][0], folds=HELD_OUT)
        rows += effects(recordings, name, each.default, {text: undo(each) for text, undo in undone.items()})
    for name in FUSIONS:
        undone = {"whole votes, not graded ones": _revoted(name, graded=False)}
        if name == "auditory-fusion":
            undone["equal weights"] = _revoted(name, weights=None)
        rows += effects(load(data, "holzapfel", folds=HELD_OUT), name, create_detector(name), undone)
    yield "departures", EFFECT_HEADINGS, rows


def steady_noise(tilt: float, decibels: int, seed: int) -> Recording:
    """Make ten seconds at this RMS level, whose magnitudes fall with the frequency to the power `tilt`."""
    size = 10 * support.RATE
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(size))
    samples = np.fft.irfft(spectrum * np.fft.rfftfreq(size, 1 / support.RATE).clip(20) ** -tilt)
    samples = samples * 10 ** (decibels / 20) / samples.std()
    return Recording(f"noise_{tilt}_{decibels}", samples.astype(np.float32), np.zeros(0))


def noise_tables(data: Path) -> Tables:
    """For docs/methods.md: what the noise gate removes from white and pink hiss and from brown rumble."""
    cases = enumerate(product((0, 0.5, 1), (-80, -60, -40, -15)), 1)
    noises = [steady_noise(tilt, decibels, seed) for seed, (tilt, decibels) in cases]
    music, rows = [*load(data, "holzapfel", "bello"), *load(data, "boeck", folds="5")], []
    for name in (name for name, method in METHODS.items() if method.rule_based):
        gated, plain, figures = create_detector(name), create_detector(name), []
        for gate in (module for module in plain.modules() if isinstance(module, NoiseGate)):
            gate.ripple = 0.0
        for detector in (gated, plain):
            counts = [(heights >= detector.threshold).sum() for *_, heights in peaks(detector, noises).items]
            score = peaks(detector, music).at(detector.threshold)
            figures.append((max(counts[:8]), max(counts[8:]), figure(score.f_measure)))
        rows.append([f"`{name}`", *(f"{a} ({b})" for a, b in zip(*figures, strict=True))])
    yield "noise", ["method", "onsets in hiss", "onsets in rumble", "F"], rows


def choice_tables(data: Path) -> Tables:
    """For docs/methods.md."""
    pairs, rows = support.recordings(data, support.MIXED_MUSIC, "5"), []
    for suits, names in SUITS.items():
        for name in names:
            score = support.pooled_f(create_detector(name), pairs, 0.025)
            rows.append([f"`{name}`", METHODS[name].summary, suits, score])
    yield "choice", ["method", "responds to", "suits", "F"], rows

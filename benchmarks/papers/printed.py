"""The tables that set each `paper=True` build beside its paper."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import support

# isort: split
import numpy as np

from papers import variants
from papers.scoring import TUNING, Peaks, Recording, load, peaks
from papers.sounds import TIMBRES, rendered_pieces, wavering_melodies
from papers.variants import changed_input, changed_output, with_class
from torchonset import Detector, create_detector
from torchonset.core.filters import moving_median
from torchonset.evaluation import Score
from torchonset.features.energy import HighFrequencyMagnitude
from torchonset.fusion.decision import DecisionFusion
from torchonset.recipes import bello, benetos, holzapfel, zhu
from torchonset.recipes.recipe import Recipe
from torchonset.strength.curve import CurveDetector
from torchonset.strength.envelope import Total, TotalRise
from torchonset.strength.recording import AbsoluteBaselineDetector

# Each part yields tables: a name, which marks its place in the page, the headings, and the rows.
Tables = Iterator[tuple[str, list[str], list[list[object]]]]

GROUPS = {"all": (), "pitched percussive": ("piano", "plucked"), "wind": ("wind",), "bowed": ("bowed",)}
# F in those groups. Holzapfel's Tables III and IV; Benetos's Table II and section IV-C.
HOLZAPFEL = {
    "spectral-flux": (0.739,),
    "phase-slope": (0.737,),
    "pitch-yin": (0.741,),
    "fusion": (0.821, 0.901, 0.802, 0.763),
    "spectral-flux+phase-slope": (0.760, 0.884, 0.701, 0.666),
    "pitch-yin+phase-slope": (0.758, 0.836, 0.748, 0.684),
    "pitch-yin+spectral-flux": (0.765, 0.842, 0.748, 0.690),
}
BENETOS = {
    "auditory-flux": (0.759, 0.844, 0.733, 0.693),
    "auditory-group-delay": (0.742, 0.832, 0.739, 0.676),
    "pitch-hps": (0.757, 0.754, 0.799, 0.703),
    "auditory-fusion": (0.826, 0.877, 0.814, 0.776),
    "complex-domain": (0.732, 0.863, 0.717, 0.616),
}
# Section V-B: the share of the onsets that are found, and the share of the detections that are false.
BELLO_RATES = {
    "hfc": (0.900, 0.070),
    "spectral-difference": (0.830, 0.041),
    "phase-deviation": (0.818, 0.056),
    "wavelet": (0.799, 0.083),
    "ica": (0.906, 0.047),
}
BELLO_CLASSES = {
    "hfc": ((0.967, 0.0), (0.845, 0.108)),
    "spectral-difference": ((0.816, 0.055), (0.804, 0.104)),
    "phase-deviation": ((0.807, 0.055), (0.801, 0.247)),
    "wavelet": ((0.887, 0.022), (0.819, 0.277)),
    "ica": ((0.929, 0.017), (0.860, 0.108)),
}
BELLO = {name: 2 / (1 / found + 1 / (1 - false)) for name, (found, false) in BELLO_RATES.items()}
BOECK = {"superflux": (0.883, 0.793, 0.836), "complexflux": (0.873, 0.778, 0.823)}
# Tables 1 and 2, in the order of TIMBRES and then for all.
ZHU = {
    "energy": (0.882, 0.984, 0.687, 0.648, 0.754),
    "spectral-flux": (0.917, 0.972, 0.850, 0.890, 0.909),
    "complex-domain": (0.912, 0.973, 0.772, 0.846, 0.874),
    "correlation": (0.764, 0.533, 0.577, 0.903, 0.694),
    "ica": (0.904, 0.993, 0.571, 0.368, 0.680),
}


def figure(value: float) -> str:
    return re.sub(r"^(-?)0", r"\1", f"{value:.3f}")


def beside(ours: list[float], theirs: tuple[float, ...]) -> list[str]:
    notes = [f" ({figure(value)})" for value in theirs] + [""] * len(ours)
    return [figure(value) + note for value, note in zip(ours, notes, strict=False)]


def printed(method: str) -> Detector:
    return create_detector(method, paper=True)


def effects(
    recordings: list[Recording], method: str, base: Recipe | Detector, changes: dict
) -> list[list[object]]:
    """A row for each change, with its F and the difference that it makes."""

    def f(variant: Recipe | Detector) -> float:
        return peaks(variant.build() if isinstance(variant, Recipe) else variant, recordings).f

    start, scores = f(base), {change: f(variant) for change, variant in changes.items()}
    return [
        [f"`{method}`", change, score, f"{round(score - start, 3) + 0.0:+.3f}".replace("0.", ".")]
        for change, score in scores.items()
    ]


EFFECT_HEADINGS = ["method", "change", "F", "effect"]


def _by_group(recordings: list[Recording], published: dict[str, tuple[float, ...]]) -> list[list[object]]:
    found = {name: peaks(printed(name), recordings) for name in published}
    return [
        [f"`{name}`", *beside([each.of(families=group).f for group in GROUPS.values()], published[name])]
        for name, each in found.items()
    ]


def _voters(recipes: list[Recipe], recordings: list[Recording], frame_rate: float) -> list[Detector]:
    """Detectors at their best thresholds on the tuning folds."""
    members = [recipe.build(frame_rate) for recipe in recipes]
    for member in members:
        member.threshold = peaks(member, recordings).of(folds=TUNING).best_threshold()
    return members


def holzapfel_tables(data: Path) -> Tables:
    solos = load(data, "holzapfel")
    yield "holzapfel", ["method", *GROUPS], _by_group(solos, HOLZAPFEL)
    flux, slope, pitch = (
        each.published for each in (holzapfel.SPECTRAL_FLUX, holzapfel.PHASE_SLOPE, holzapfel.PITCH_YIN)
    )
    shares = replace(holzapfel.PITCH_YIN.default, picking=pitch.picking)
    fusion = printed("fusion")
    changes = {
        "spectral-flux": (flux, {"no low-pass filter": flux.with_picking(low_pass=False)}),
        "phase-slope": (
            slope,
            {
                "20 bands, without the one that is cut at 22 kHz": changed_output(
                    slope, lambda x: x[..., :20], "bands"
                ),
                "swings within 50 ms of the crossing, not 120": slope.with_novelty(span=0.05),
            },
        ),
        "pitch-yin": (
            pitch,
            {
                "without YIN's best local estimate": pitch.with_novelty(nearby=0.0),
                "no pitch above an aperiodicity of 0.2, not 0.6": pitch.with_novelty(voicing=0.2),
                "silence 30 dB under the mean power, not 10": pitch.with_novelty(silence=30),
                "a median of the track over 86 ms": with_class(pitch, variants.MedianTrack),
                "a share for each pitch in place of one track": shares,
            },
        ),
        "fusion": (
            fusion,
            {
                "votes smoothed over 51 ms, not 80": DecisionFusion(list(fusion.members), smoothing=0.051),
                "the shares for its pitch": DecisionFusion(
                    _voters([flux, slope, shares], solos, 175), smoothing=0.08
                ),
            },
        ),
    }
    yield (
        "holzapfel effects",
        EFFECT_HEADINGS,
        [row for name, each in changes.items() for row in effects(solos, name, *each)],
    )


def benetos_tables(data: Path) -> Tables:
    solos = load(data, "holzapfel")
    yield "benetos", ["method", *GROUPS], _by_group(solos, BENETOS)
    flux, delays, pitch = (each.published for each in (benetos.FLUX, benetos.GROUP_DELAY, benetos.PITCH_HPS))
    both_ways = with_class(delays, variants.DelayRatiosBothWays)
    smoothed, floored = both_ways.with_picking(smoothing=0.05, lag=0.05), delays.with_novelty(floor=1e-3)
    ranked = with_class(pitch, variants.RankedByRise).with_picking(lag=0.032)
    fusion, as_median = printed("auditory-fusion"), printed("auditory-fusion")
    as_median.smooth.forward = partial(moving_median, before=2, after=2)
    vote = partial(DecisionFusion, smoothing=0.08, spacing=0.04)
    changes = {
        "auditory-flux": (
            flux,
            {
                "times not moved 32 ms earlier": flux.with_picking(lag=0.0),
                "hair cells saturate at 0.1, not 0.01": flux.with_feature(saturation=0.1),
            },
        ),
        "auditory-group-delay": (
            delays,
            {
                "the rise, as eq. 17 has it, not the fall": changed_output(delays, lambda x: -x, "bands"),
                "no 0.1 s window": delays.with_novelty(window=1e-4),
                "times not moved 40 ms earlier": delays.with_picking(lag=0.0),
                "8 ms frames, as in our fusion": replace(delays, frame_rate=125.0),
                "ratios, not seconds": with_class(delays, variants.DelayRatios),
                "ratios, up or down": both_ways,
                "ratios, up or down, and the sum smoothed over 50 ms": smoothed,
                "a floor of 0.001 in eq. 16, not 0.000001": floored,
                "that floor, and flat delays": changed_input(
                    floored, partial(variants.spoil_delays, variants.flattened), "bands"
                ),
                "the signal weighted by time, as in eq. 2, not the filter": with_class(
                    delays, variants.CentreInWindow
                ).with_picking(lag=0.027),
            },
        ),
        "pitch-hps": (
            pitch,
            {
                "times not moved 40 ms earlier": pitch.with_picking(lag=0.0),
                "hair cells saturate at 0.01, not 0.1": pitch.with_feature(saturation=0.01),
                "a median of the track over 72 ms": with_class(pitch, variants.MedianHarmonicTrack),
                "look back in all bands, not one": with_class(pitch, variants.RiseOfAllBands).with_picking(
                    lag=0.032
                ),
                "that, and rank onsets by their rise, not their step": ranked,
                "that, and look back 0.12 s, not 0.23": ranked.with_novelty(look_back=0.12),
                "the ranked onsets, with silence 20 dB under the level, not 6": ranked.with_novelty(
                    silence=20
                ),
                "both of those": ranked.with_novelty(look_back=0.12, silence=20),
            },
        ),
        "auditory-fusion": (
            fusion,
            {
                "the printed median filter": as_median,
                "a Hann window of 40 ms in all, not at half height": vote(
                    list(fusion.members), smoothing=0.04
                ),
                "the smoothed ratios and the ranked pitch as members": vote(
                    _voters([flux, smoothed, ranked], solos, 125)
                ),
            },
        ),
    }
    yield (
        "benetos effects",
        EFFECT_HEADINGS,
        [row for name, each in changes.items() for row in effects(solos, name, *each)],
    )


def _drums_and_mixes(method: str) -> float:
    """The F that Table I gives for its 212 onsets of unpitched percussion and its 271 of mixes together."""
    hits = detections = 0.0
    for onsets, (found, false) in zip((212, 271), BELLO_CLASSES[method], strict=True):
        hits, detections = hits + onsets * found, detections + onsets * found / (1 - false)
    return 2 * hits / (detections + 212 + 271)


def bello_tables(data: Path) -> Tables:
    clips = load(data, "bello")
    forms = (bello.HFC, bello.SPECTRAL_DIFFERENCE, bello.PHASE_DEVIATION, bello.WAVELET, bello.ICA)
    recipes = [each.published for each in forms]
    found = [peaks(recipe.build(), clips) for recipe in recipes]
    rows = []
    for name, each in zip(BELLO, found, strict=True):
        best = each.best()
        ours = [best.recall, 1 - best.precision, best.f_measure]
        rows.append([f"`{name}`", *beside(ours, (*BELLO_RATES[name], BELLO[name]))])
    yield "bello", ["method", "onsets found", "false detections", "F"], rows

    def varied(change) -> list[float]:
        return [peaks(change(recipe).build(), clips).f for recipe in recipes]

    def best_shift(each: Peaks) -> Peaks:
        return max(
            (each.moved(shift) for shift in np.arange(-0.03, 0.031, 0.01)), key=lambda p: p.of(folds=TUNING).f
        )

    unsquared = (
        replace(recipes[0], feature=HighFrequencyMagnitude, novelty=Total),
        recipes[1].with_novelty(squared=False),
    )
    finest = replace(recipes[3].with_feature(exponent=-2).with_picking(smoothing=0.04), novelty=TotalRise)
    rows = [
        ["the paper", *BELLO.values()],
        ["the paper, on its drums and mixes alone", *map(_drums_and_mixes, BELLO)],
        ["`paper=True`", *(each.f for each in found)],
        [
            "eq. 21 on the curve less its mean",
            *varied(lambda r: replace(r, detector=AbsoluteBaselineDetector)),
        ],
        ["eq. 21 on the curve itself", *varied(lambda r: replace(r, detector=CurveDetector))],
        ["a median over ±100 ms, not ±50", *varied(lambda r: r.with_picking(before=0.1, after=0.1))],
        ["all times moved by the best constant", *(best_shift(each).f for each in found)],
        ["magnitudes, not their squares", *(peaks(each.build(), clips).f for each in unsquared), "", "", ""],
        ["the rise of the finest scales", "", "", "", peaks(finest.build(), clips).f, ""],
        ["a threshold for each recording", *(each.each_best().f_measure for each in found)],
    ]
    yield "bello effects", ["", *(f"`{name}`" for name in BELLO)], rows
    solos, rows = load(data, "holzapfel"), []
    for name, on_bello in (("spectral-flux", 0.890), ("phase-slope", 0.904)):
        ours = [peaks(printed(name), recordings).f for recordings in (solos, clips)]
        rows.append([f"`{name}`", *beside(ours, (HOLZAPFEL[name][0], on_bello))])
    yield "bello control", ["method", "Holzapfel's recordings", "Bello's recordings"], rows


def boeck_tables(data: Path) -> Tables:
    mixed, rows = load(data, *support.MIXED_MUSIC, folds="5"), []
    for name, published in BOECK.items():
        best = replace(peaks(printed(name), mixed, keep=False), window=0.025).best()
        rows.append([f"`{name}`", *beside([best.precision, best.recall, best.f_measure], published)])
    yield "boeck", ["method", "precision", "recall", "F"], rows


def vibrato_tables(data: Path) -> Tables:
    sets = {
        "sight-singing, folds 4 and 5": [each for each in load(data, "singing") if each.fold not in TUNING],
        "solo bowed strings": [each for each in load(data, "holzapfel") if each.family == "bowed"],
        "synthetic, vibrato of ±0.7 semitones": wavering_melodies(0.7, 0.0),
        "synthetic, tremolo of ±60%": wavering_melodies(0.0, 0.6),
        "synthetic, both": wavering_melodies(0.7, 0.6),
    }
    rows = []
    for name, recordings in sets.items():
        plain, weighted = (peaks(printed(method), recordings, keep=False) for method in BOECK)
        best = plain.best()
        matched = weighted.at(weighted.threshold_for(best.hits))
        own = [
            each.at(printed(method).threshold) for method, each in zip(BOECK, (plain, weighted), strict=True)
        ]
        rows.append(
            [
                name,
                best.hits + best.misses,
                *(f"{score.false_alarms} at {figure(score.recall)}" for score in (best, matched, *own)),
            ]
        )
    headings = ["recordings", "onsets", "`superflux`, best F", "`complexflux`, same recall"]
    yield "vibrato", [*headings, *(f"`{method}`, own threshold" for method in BOECK)], rows


def zhu_tables(data: Path) -> Tables:
    pieces = rendered_pieces()

    def by_timbre(found: Peaks) -> list[float]:
        return [*(found.of(families=[timbre]).f for timbre in TIMBRES), found.f]

    found = {name: peaks(zhu.member(name), pieces) for name in ZHU}
    rows = [[f"`{name}`", *beside(by_timbre(each), ZHU[name])] for name, each in found.items()]
    adaptive = peaks(printed("adaptive"), pieces)
    yield (
        "zhu",
        ["method", *TIMBRES, "all"],
        [*rows, ["`adaptive`", *beside(by_timbre(adaptive), (0.917, 0.993, 0.850, 0.903, 0.929))]],
    )

    def routed(results: dict[str, Peaks], table: dict[str, str] | None, tuned: bool) -> float:
        """Without a `table`, each timbre gets the best of the five."""
        total = Score()
        for timbre in TIMBRES:
            parts = {name: each.of(families=[timbre]) for name, each in results.items()}
            name = table[timbre] if table else max(parts, key=lambda name, p=parts: p[name].f)
            total += parts[name].best() if tuned else parts[name].at(zhu.MEMBERS[name].picking.threshold)
        return total.f_measure

    theirs = {"piano": "spectral-flux", "drums": "ica", "wind": "spectral-flux", "bowed": "correlation"}
    detached_pieces = rendered_pieces(pause=0.06)
    detached = {name: peaks(zhu.member(name), detached_pieces) for name in ZHU}
    covariance = with_class(zhu.CORRELATION.published, variants.InverseCovariance)
    yield (
        "zhu effects",
        ["", "F"],
        [
            ["`adaptive` with `paper=True`, at its own threshold", adaptive.at(1.0).f_measure],
            ["the true timbre in place of the classifier", routed(found, theirs, False)],
            ["that, and the best threshold for each timbre", routed(found, theirs, True)],
            ["that, and the best of the five for each timbre", routed(found, None, True)],
            ["that, with no note slurred into the next", routed(detached, None, True)],
            ["`correlation` with each sub-band's mean removed", peaks(covariance.build(), pieces).f],
            [
                "`adaptive` by default, at its own threshold",
                peaks(create_detector("adaptive"), pieces).at(1.0).f_measure,
            ],
        ],
    )

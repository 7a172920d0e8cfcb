"""The one table of methods. The command line, export, benchmarks and tests all iterate over it."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

from torchonset.core.resources import shipped_checkpoint, shipped_config
from torchonset.detector import Detector
from torchonset.errors import ConfigError, UsageError
from torchonset.families.adaptive import AdaptiveDetector
from torchonset.families.classifier import load_classifier
from torchonset.families.table import read_table
from torchonset.fusion.decision import DecisionFusion
from torchonset.fusion.head import load_head
from torchonset.recipes import bello, benetos, boeck, holzapfel, zhu
from torchonset.recipes.recipe import Recipe, check_revision
from torchonset.strength.curve import FRAME_RATE
from torchonset.strength.revision import REVISION

DEFAULT_METHOD = "learned"


@dataclass(frozen=True)
class Method:
    """An entry of the table.

    Args:
        build: Takes the method's options as keywords.
        summary: What it listens for.
        rule_based: It has no network.
        published: The recipe whose frame rate `paper=True` brings, where that is not the method's usual one.

    Example:
        >>> METHODS["hfc"].options
        ['frame_rate', 'paper', 'baseline', 'revision']
    """

    build: Callable[..., Detector]
    summary: str
    rule_based: bool = True
    published: Recipe | None = None

    @property
    def options(self) -> list[str]:
        return list(inspect.signature(self.build).parameters)

    def create(self, options: dict[str, Any]) -> Detector:
        if self.published and options.get("paper") and options.get("revision") != 1:
            options = {"frame_rate": self.published.frame_rate, **options}
        return self.build(**options)


def _learned(name: str, summary: str) -> Method:
    def build(*, checkpoint: str | PathLike[str] | None = None) -> Detector:
        return load_head(checkpoint or shipped_checkpoint(name), create_rule_based)

    return Method(build, summary, rule_based=False)


def create_rule_based(method: str, **options: Any) -> Detector:
    """A method that can be part of the head's input."""
    if method not in METHODS or not METHODS[method].rule_based:
        names = ", ".join(name for name, entry in METHODS.items() if entry.rule_based)
        raise ConfigError(f"{method!r} is not one of the rule-based methods, {names}")
    return create_detector(method, **options)


def is_network(method: str) -> bool:
    """Whether a family table's entry is one of the learned methods, and not a rule-based one."""
    if method not in METHODS or method == "adaptive":
        names = ", ".join(name for name in METHODS if name != "adaptive")
        raise ConfigError(f"{method!r} is not one of the methods that a table can name, {names}")
    return not METHODS[method].rule_based


def table_frame_rate(methods: Iterable[str]) -> float:
    """The rate at which `adaptive` runs these methods: a network is bound to its own."""
    networks = [method for method in methods if is_network(method)]
    return create_detector(networks[0]).frame_rate if networks else FRAME_RATE


def table_member(method: str, **options: Any) -> Detector:
    """An entry of a family table. `options` are for a rule-based one."""
    return create_detector(method, **({} if is_network(method) else options))


def _adaptive(
    *,
    paper: bool = False,
    table: str | PathLike[str] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    soft: bool = False,
    revision: int = REVISION,
) -> Detector:
    check_revision(revision)
    # The thresholds of a user's table are on the scales of the defaults, so those are what it runs.
    as_printed = paper and table is None and revision > 1
    members: Callable[..., Detector] = zhu.member if as_printed else partial(table_member, revision=revision)
    path = table or shipped_config("adaptive-paper" if paper else "adaptive")
    routes, classifier = read_table(path), load_classifier(checkpoint)
    try:
        rate = table_frame_rate(routes.methods())
        return AdaptiveDetector(classifier, routes, members, soft=soft, frame_rate=rate)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from error


METHODS: dict[str, Method] = {
    "learned": _learned("learned", "a small network on two spectrograms; accurate and fast"),
    "learned-full": _learned(
        "learned-full", "three networks in one, on spectra, group delay, flux, auditory and pitch inputs"
    ),
    "learned-open": _learned(
        "learned-open", "a network trained on synthesis and openly licensed notes alone"
    ),
    "learned-online": _learned("learned-online", "the causal network, for live audio"),
    "spectral-flux": Method(holzapfel.SPECTRAL_FLUX.build, "rise of the magnitude spectrum"),
    "phase-slope": Method(holzapfel.phase_slope, "zero crossings of the band-wise group delay"),
    "pitch-yin": Method(holzapfel.pitch_yin, "changes of YIN's pitch"),
    "fusion": Method(holzapfel.fusion, "votes of spectral-flux, phase-slope and pitch-yin"),
    "superflux": Method(boeck.superflux, "log spectral flux that ignores vibrato"),
    "complexflux": Method(boeck.complexflux, "superflux that also ignores tremolo"),
    "auditory-flux": Method(
        benetos.FLUX.build, "rise of the auditory spectrogram", published=benetos.FLUX.published
    ),
    "auditory-group-delay": Method(
        benetos.GROUP_DELAY.build,
        "changes of the cochlear group delay",
        published=benetos.GROUP_DELAY.published,
    ),
    "pitch-hps": Method(
        benetos.PITCH_HPS.build,
        "changes of the harmonic-product pitch",
        published=benetos.PITCH_HPS.published,
    ),
    "auditory-fusion": Method(
        benetos.auditory_fusion, "votes of the three auditory methods", published=benetos.FLUX.published
    ),
    "log-energy": Method(bello.LOG_ENERGY.build, "relative rise of the energy"),
    "hfc": Method(bello.HFC.build, "high-frequency content"),
    "spectral-difference": Method(bello.SPECTRAL_DIFFERENCE.build, "squared rise of the magnitude spectrum"),
    "phase-deviation": Method(bello.PHASE_DEVIATION.build, "phases that stray from a steady advance"),
    "complex-domain": Method(
        bello.COMPLEX_DOMAIN.build,
        "distance from the predicted complex spectrum",
        published=bello.COMPLEX_DOMAIN.published,
    ),
    "wavelet": Method(bello.WAVELET.build, "the Haar regularity modulus"),
    "ica": Method(bello.ica, "surprise under a conditional ICA model"),
    "energy": Method(zhu.ENERGY.build, "the envelope through the derivative of a Gaussian"),
    "correlation": Method(zhu.CORRELATION.build, "dips in the warping-compensated correlation of spectra"),
    "adaptive": Method(_adaptive, "the rule-based method that suits the instrument family", rule_based=False),
}


def list_methods() -> list[str]:
    """The names that `detect` and `create_detector` take.

    Example:
        >>> "superflux" in list_methods()
        True
    """
    return list(METHODS)


def _members(method: str) -> list[tuple[str, float]]:
    """The names and weights in a method such as "superflux:2+pitch-yin". A plain name is its only member."""
    members = []
    for part in method.split("+"):
        name, weighted, weight = (text.strip() for text in part.partition(":"))
        if name not in METHODS:
            place = "" if name == method else f" in {method!r}"
            raise UsageError(f"unknown method {name!r}{place}; the methods are {', '.join(METHODS)}")
        try:
            members.append((name, float(weight) if weighted else 1.0))
        except ValueError:
            raise UsageError(
                f"the weight of {name} must be a number, as in {name}:2, not {weight!r}"
            ) from None
    if method not in METHODS and len(members) == 1:
        raise UsageError(f"{method!r} is no method, nor two or more with + between them")
    return members


def method_options(method: str) -> list[str]:
    """The keywords that `create_detector` takes for a method; for a fusion, those of any member.

    Args:
        method: As for `create_detector`.

    Example:
        >>> method_options("learned")
        ['checkpoint']
    """
    return list(dict.fromkeys(option for name, _ in _members(method) for option in METHODS[name].options))


def _fuse(method: str, options: dict[str, Any]) -> Detector:
    names, weights = zip(*_members(method), strict=True)
    if "adaptive" in names:
        raise UsageError("adaptive cannot be part of a fusion; name the methods that it would choose from")
    takers = [name for name in names if "checkpoint" in METHODS[name].options]
    if "checkpoint" in options and len(takers) > 1:
        raise UsageError(f"a checkpoint fits one method, but could be for any of {', '.join(takers)}")

    def build(name: str, **more: Any) -> Detector:
        given = {**more, **options}
        return create_detector(name, **{key: given[key] for key in given if key in METHODS[name].options})

    members = [build(name) for name in names]
    # A network is bound to its frame rate, so the others take that; without one, the first member's.
    networks = [member for member in members if not METHODS[member.name].rule_based]
    leader = (networks or members)[0]
    members = [m if m.hop == leader.hop else build(m.name, frame_rate=leader.frame_rate) for m in members]
    return DecisionFusion(members, weights=weights, graded=not options.get("paper", False))


def create_detector(
    method: str = DEFAULT_METHOD, *, checkpoint: str | PathLike[str] | None = None, **options: Any
) -> Detector:
    """Build a detector, in eval mode.

    Args:
        method: One of `list_methods()`. Or several with + between them, each with a weight after a
            colon if that is not 1, for the fusion of their decisions.
        checkpoint: Replaces the shipped weights of a method that has any.
        options: The method's own keywords, such as `paper=True` for its published settings.

    Example:
        >>> create_detector("superflux", paper=True).threshold
        1.1
        >>> create_detector("superflux:2+pitch-yin").weights
        [2.0, 1.0]
    """
    if not isinstance(method, str):
        raise UsageError(f"unknown method {method!r}; the methods are {', '.join(METHODS)}")
    if checkpoint is not None:
        options["checkpoint"] = checkpoint
    accepted = method_options(method)
    for option in options.keys() - set(accepted):
        raise UsageError(f"{method} takes no {option!r}; its options are {', '.join(accepted)}")
    detector = METHODS[method].create(options) if method in METHODS else _fuse(method, options)
    detector.name = method
    return detector.eval()

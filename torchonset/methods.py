"""The one table of methods. The command line, export, benchmarks and tests all iterate over it."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import entry_points
from os import PathLike
from typing import Any

from torchonset.core.framewise import SAMPLE_RATE, hop_length
from torchonset.core.precision import float32_by_default
from torchonset.core.resources import shipped_checkpoint, shipped_config
from torchonset.detector import Detector, Resampled
from torchonset.errors import CheckpointError, ConfigError, UsageError
from torchonset.families.adaptive import AdaptiveDetector
from torchonset.families.classifier import load_classifier
from torchonset.families.table import Route, read_table
from torchonset.fusion.decision import DecisionFusion
from torchonset.fusion.head import load_head
from torchonset.fusion.inputs import INPUTS
from torchonset.recipes import bello, benetos, boeck, holzapfel, zhu
from torchonset.recipes.entries import Method, RegisteredMethod, as_build, load_plugin, registered_in
from torchonset.stored.methods import first_revision, has_changed
from torchonset.strength.curve import FRAME_RATE
from torchonset.strength.revision import REVISION

DEFAULT_METHOD = "learned"
ENTRY_POINT_GROUP = "torchonset.methods"
_HOW_TO_REGISTER = "if it is your own, call register_method or install the package that provides it"


def _learned(name: str, summary: str) -> Method:
    def build(*, checkpoint: str | PathLike[str] | None = None) -> Detector:
        # So that a checkpoint alone, with the default method, is enough for a registered method too.
        if checkpoint and (stored := registered_in(checkpoint)):
            if not isinstance(entry := METHODS.get(stored), RegisteredMethod):
                raise CheckpointError(
                    f"{checkpoint}: needs the unknown method {stored!r}; {_HOW_TO_REGISTER}"
                )
            return entry.load(checkpoint, {})
        return load_head(checkpoint or shipped_checkpoint(name), create_rule_based)

    return Method(build, summary, rule_based=False)


def create_rule_based(method: str, *, revision: int = REVISION, **options: Any) -> Detector:
    """Build a method as the input of a head. A stored head names the `revision` that it was trained on."""
    if method not in METHODS or not METHODS[method].rule_based:
        advice = "" if method in METHODS else f" ({_HOW_TO_REGISTER})"
        names = ", ".join(name for name, entry in METHODS.items() if entry.rule_based)
        raise ConfigError(f"{method!r} is not one of the rule-based methods{advice}, {names}")
    if revision not in range(1, REVISION + 1):
        raise ConfigError(f"revision {revision!r} of {method} is unknown; a newer torchonset may have it")
    if revision == 1 and has_changed(method, options.get("paper", False)):
        with float32_by_default():
            return first_revision(method, **options)
    return create_detector(method, **options)


def is_network(method: str) -> bool:
    """Whether a family table's entry is one of the learned methods, and not a rule-based one."""
    if method not in METHODS or method == "adaptive":
        names = ", ".join(name for name in METHODS if name != "adaptive")
        advice = "" if method in METHODS else f"; {_HOW_TO_REGISTER}"
        raise ConfigError(f"{method!r} is not one of the methods that a table can name, {names}{advice}")
    return not METHODS[method].rule_based


def table_frame_rate(routes: Iterable[Route | str]) -> float:
    """The rate at which `adaptive` runs these routes or methods: a network is bound to its own."""
    for route in (Route(each) if isinstance(each, str) else each for each in routes):
        if is_network(route.method):
            return create_detector(route.method, checkpoint=route.checkpoint).frame_rate
    return FRAME_RATE


def table_member(method: str, *, checkpoint: str | PathLike[str] | None = None, **options: Any) -> Detector:
    """An entry of a family table. `options` are for a rule-based one."""
    if is_network(method):
        return create_detector(method, checkpoint=checkpoint)
    return create_rule_based(method, checkpoint=checkpoint, **options)


def _adaptive(
    *,
    paper: bool = False,
    table: str | PathLike[str] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    soft: bool = False,
) -> Detector:
    # The thresholds of a user's table are on the scales of the defaults, so those are what it runs.
    members: Callable[..., Detector] = zhu.member if paper and table is None else table_member
    path = table or shipped_config("adaptive-paper" if paper else "adaptive")
    routes, classifier = read_table(path), load_classifier(checkpoint)
    try:
        rate = table_frame_rate(routes.routes())
        return AdaptiveDetector(classifier, routes, members, soft=soft, frame_rate=rate)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from error


METHODS: dict[str, Method] = {
    "learned": _learned("learned", "a small network on two spectrograms; accurate and fast"),
    "learned-full": _learned(
        "learned-full", "a larger network, on spectra, group delay, flux, auditory and pitch inputs"
    ),
    "learned-open": _learned(
        "learned-open", "a network trained on synthesis and openly licensed notes alone"
    ),
    "learned-online": _learned("learned-online", "the causal network, for live audio"),
    "fusion-head": _learned("fusion-head", "a small network on the cues of fusion and auditory-fusion"),
    "drums": _learned("drums", "a network that tells kick, snare, hihat, tom and cymbal apart"),
    "spectral-flux": Method(holzapfel.SPECTRAL_FLUX.build, "rise of the magnitude spectrum"),
    "phase-slope": Method(holzapfel.phase_slope, "zero crossings of the band-wise group delay"),
    "pitch-yin": Method(holzapfel.pitch_yin, "changes of YIN's pitch"),
    "fusion": Method(holzapfel.fusion, "votes of spectral-flux, phase-slope and pitch-yin"),
    "superflux": Method(boeck.superflux, "log spectral flux that ignores vibrato", edition=2),
    "complexflux": Method(boeck.complexflux, "superflux that also ignores tremolo", edition=2),
    "auditory-flux": Method(benetos.FLUX.build, "rise of the auditory spectrogram"),
    "auditory-group-delay": Method(benetos.GROUP_DELAY.build, "changes of the cochlear group delay"),
    "pitch-hps": Method(benetos.PITCH_HPS.build, "changes of the harmonic-product pitch"),
    "auditory-fusion": Method(benetos.auditory_fusion, "votes of the three auditory methods"),
    "log-energy": Method(bello.LOG_ENERGY.build, "relative rise of the energy"),
    "hfc": Method(bello.HFC.build, "high-frequency content"),
    "spectral-difference": Method(bello.SPECTRAL_DIFFERENCE.build, "squared rise of the magnitude spectrum"),
    "phase-deviation": Method(bello.PHASE_DEVIATION.build, "phases that deviate from a steady advance"),
    "complex-domain": Method(bello.COMPLEX_DOMAIN.build, "distance from the predicted complex spectrum"),
    "wavelet": Method(bello.WAVELET.build, "the Haar regularity modulus", edition=2),
    "ica": Method(bello.ica, "surprise under a conditional ICA model"),
    "energy": Method(zhu.ENERGY.build, "the envelope through the derivative of a Gaussian", edition=2),
    "correlation": Method(zhu.CORRELATION.build, "dips in the warping-compensated correlation of spectra"),
    "adaptive": Method(_adaptive, "the rule-based method that suits the instrument family", rule_based=False),
}
# Names that already mean something to `--method`, or as an input of a head.
_RESERVED = {*METHODS, *INPUTS, "all", "classifier"}


def _is_free(name: str) -> bool:
    return isinstance(name, str) and name not in _RESERVED and bool(re.fullmatch(r"\w[\w-]*", name))


def register_method(name: str, build: Callable[..., Detector] | Detector, *, summary: str = "") -> None:
    """Give your own detector a name, which then serves wherever that of a rule-based method does.

    The name holds in this process. For the command line, declare it as an entry point in the group
    "torchonset.methods". Registering a name again replaces it.

    Args:
        name: Letters, digits, "-" and "_". It cannot be that of a shipped method.
        build: A detector, such as a `Cue`, which is copied for each use. Or a function that returns a new
            one; its keywords are the method's options.
        summary: One line that describes it.

    Example:
        >>> register_method("soft-hfc", create_detector("hfc", baseline="mean"))  # doctest: +SKIP
        >>> torchonset.detect("take.flac", method="soft-hfc+superflux")  # doctest: +SKIP
    """
    if not _is_free(name):
        raise UsageError(
            f"{name!r} cannot name a method: it is taken, or has more than letters, digits, - and _"
        )
    function = as_build(build)
    METHODS[name] = RegisteredMethod(lambda: function, summary or "registered by this program", name=name)


def _add_plugins() -> None:
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        if _is_free(entry.name):
            plugin = RegisteredMethod(partial(load_plugin, entry), f"from {entry.value}", name=entry.name)
            METHODS.setdefault(entry.name, plugin)


_add_plugins()


def is_registered(method: str) -> bool:
    """Whether a method, or a member of a fusion, is a user's. Its name may then change its meaning."""
    return any(name not in _RESERVED for name, _ in _members(method))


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
    if "checkpoint" in options and is_registered(method):
        stored = registered_in(options["checkpoint"])
        shipped = [name for name in takers if name in _RESERVED]
        takers = [stored] if stored in takers else shipped or takers
    if "checkpoint" in options and len(takers) > 1:
        raise UsageError(f"a checkpoint fits one method, but could be for any of {', '.join(takers)}")

    def build(name: str, **more: Any) -> Detector:
        accepted = [key for key in METHODS[name].options if key != "checkpoint" or name in takers]
        return create_detector(
            name, **{key: each for key, each in (more | options).items() if key in accepted}
        )

    members = [build(name) for name in names]
    # A network is bound to its frame rate, so the others take that; without one, the first member's.
    networks = [member for member in members if not METHODS[member.name].rule_based]
    leader = (networks or members)[0]
    rates = SAMPLE_RATE, hop_length(SAMPLE_RATE, leader.frame_rate)
    members = [
        member if (member.sample_rate, member.hop) == rates else build(name, frame_rate=leader.frame_rate)
        for name, member in zip(names, members, strict=True)
    ]
    return DecisionFusion(members, weights=weights, graded=not options.get("paper", False))


def create_detector(
    method: str = DEFAULT_METHOD,
    *,
    checkpoint: str | PathLike[str] | None = None,
    sample_rate: int | None = None,
    **options: Any,
) -> Detector:
    """Build a detector, in eval mode and in float32.

    Args:
        method: One of `list_methods()`. Or several with + between them, each with a weight after a
            colon if that is not 1, for the fusion of their decisions.
        checkpoint: Replaces the shipped weights of a method that has any.
        sample_rate: Of the audio and the `lengths` that the detector is to take. The audio is resampled,
            differentiably, if that is not the method's own rate, which is 44100 for the shipped ones.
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
    with float32_by_default():
        detector = METHODS[method].create(options) if method in METHODS else _fuse(method, options)
        if detector._options is None:  # a registered method keeps its name, also when a checkpoint named it
            detector.name = method
        if sample_rate is not None and sample_rate != detector.sample_rate:
            detector = Resampled(detector, sample_rate)
    return detector.eval()

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchonset.cli import groups, options
from torchonset.cli.messages import report
from torchonset.cli.onset_source import onsets_of
from torchonset.cli.part import Force, Part, audio_path, tagged
from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.io.selection import Selection
    from torchonset.onsets import Onsets
    from torchonset.tools.slicing import Slice


def _seconds(help: str, most: float | None = None) -> Any:
    return typer.Option(min=0, max=most, callback=options.finite, metavar="SECONDS", help=help)


def _file(name: str, help: str) -> Any:
    return typer.Option(name, metavar="FILE", help=help)


def _flag(name: str, help: str) -> Any:
    return typer.Option(name, help=help)


@dataclass(frozen=True)
class Cutting:
    """Where the slices begin and end, and how they are sorted."""

    lead: Annotated[float, _seconds("Cut this long before an attack; --slow divides it.", 1)] = 0.005
    snap: Annotated[bool, _flag("--snap", "Move the times of --onsets to their attacks too.")] = False
    zero_crossings: Annotated[bool, _flag("--zero-crossings", "Cut where the waveform crosses zero.")] = False
    to_note_end: Annotated[bool, _flag("--to-note-end", "End a slice with its note; drop pauses.")] = False
    flat: Annotated[bool, _flag("--flat", "Make no folder for each class.")] = False
    fade_in: Annotated[float, _seconds("Fade each slice in.")] = 0.0
    fade_out: Annotated[float, _seconds("Fade each slice out.")] = 0.0


@dataclass(frozen=True)
class Lists:
    """The files that list the slices for other programs."""

    csv: Annotated[Path | None, _file("--csv", "A table of the slices: times, level and pitch.")] = None
    cues: Annotated[Path | None, _file("--cues", "A WAV copy with a cue marker at each cut.")] = None
    reaper: Annotated[Path | None, _file("--reaper", "The cuts as markers for Reaper, in CSV.")] = None
    sfz: Annotated[Path | None, _file("--sfz", "An SFZ instrument with a slice on each key.")] = None

    def given(self) -> dict[str, Path]:
        return {field.name: path for field in fields(self) if (path := getattr(self, field.name))}

    def tagged(self, tag: str) -> "Lists":
        return Lists(**{key: tagged(path, tag) for key, path in self.given().items()})


@dataclass(frozen=True)
class Keys:
    """How an SFZ instrument maps slices to keys."""

    first_key: Annotated[
        int | None,
        typer.Option(min=0, max=127, metavar="NOTE", help="For --sfz: the first slice's key.  [default: 36]"),
    ] = None
    by_pitch: Annotated[bool, _flag("--by-pitch", "For --sfz: put each slice on its pitch's key.")] = False


def command(
    *,
    audio: options.AudioFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FOLDER", help="Where the slices go.")
    ] = None,
    onsets: options.OnsetsFile = None,
    reading: groups.Reading,
    cutting: Cutting,
    lists: Lists,
    keys: Keys,
    overwrite: Annotated[bool, _flag("--overwrite", "Replace earlier slices of this recording.")] = False,
    force: Force = False,
    part: Part,
    model: groups.Model,
    finding: groups.Finding,
    hardware: groups.Hardware,
) -> None:
    """Cut a recording into one file for each note.

    The slices keep the source's rate, channels and bit depth. Without fades or --to-note-end, they join into
    the source, sample for sample. Onsets with classes go into a folder for each class. --only implies
    --to-note-end.
    """
    from torchonset.io.files.outputs import forced
    from torchonset.tools.classes import merge_classes

    # Otherwise a slice would hold the sounds of the other classes.
    cutting = replace(cutting, to_note_end=True) if finding.only else cutting
    notes = bool(cutting.to_note_end or lists.csv or keys.by_pitch)
    cutting = replace(cutting, snap=cutting.snap or not (onsets or finding.backtrack or finding.precise))
    with forced(force), audio_path(audio) as (source, stem):
        selections = part.selections(source)
        for _, tag in selections:
            _check_usage(audio, output, onsets, lists.tagged(tag), keys)
            _check_folder(output, stem + tag, overwrite or force)
        for selection, tag in selections:
            found = onsets_of(source, onsets, selection, model, finding, hardware, reading, notes)
            dropped = (finding.min_level, finding.count, finding.only) != (None, None, None)
            found, classes = merge_classes(found, selection.slow)
            slices = _plan(source, selection, found, cutting, dropped)
            _write(
                source,
                selection,
                found,
                slices,
                classes,
                output,
                stem + tag,
                cutting,
                lists.tagged(tag),
                keys,
            )


def _check_usage(audio: Path, output: Path | None, onsets: Path | None, lists: Lists, keys: Keys) -> None:
    """Refuse options that do not go together, before any audio is read."""
    from torchonset.io.files.outputs import refuse_overwriting
    from torchonset.tools.cues import check_cues_suffix

    paths = list(lists.given().values())
    if output is None and (lists.sfz or not paths):
        raise UsageError("give -o FOLDER for the slices; only --csv, --cues and --reaper can do without it")
    if output and output.exists() and not output.is_dir():
        raise UsageError(f"{output}: is a file; the slices need a folder")
    if keys != Keys() and not lists.sfz:
        raise UsageError("--first-key and --by-pitch are for --sfz")
    if keys.by_pitch and keys.first_key is not None:
        raise UsageError("--by-pitch chooses the keys; drop --first-key")
    if len({path.resolve() for path in paths}) < len(paths):
        raise UsageError("--csv, --cues, --reaper and --sfz each need a file of their own")
    if lists.cues:
        check_cues_suffix(lists.cues)
    for path in paths:
        refuse_overwriting(path, audio, onsets)
        if path.is_dir() or (output and path.resolve() == output.resolve()):
            raise UsageError(f"{path}: is a folder; name a file in it")


def _check_folder(folder: Path | None, stem: str, overwrite: bool) -> None:
    """Refuse to mix the slices of two runs."""
    from torchonset.tools.slicing import slices_in_the_way

    if folder and not overwrite and (earlier := slices_in_the_way(stem, folder)):
        raise UsageError(
            f"{folder}: already holds slices such as {earlier[0].name}; --overwrite replaces them"
        )


def _plan(
    audio: Path, selection: "Selection", found: "Onsets", cutting: Cutting, dropped: bool
) -> list["Slice"]:
    """Place the cuts. `dropped` says that some onsets were left out of `found`."""
    from torchonset.tools.cuts import find_attacks
    from torchonset.tools.slicing import plan_slices

    lead = cutting.lead / selection.slow
    attacks = find_attacks(audio, found.times, selection) if cutting.snap else found.times
    ends = found.ends if cutting.to_note_end else None
    if ends is not None and dropped:
        # A note may end at an onset that was dropped, whose attack must stay out of the slice.
        ends = ends.clip(max=find_attacks(audio, ends, selection) - lead)
    # An attack may be found a little late, so a cut never uses up more than half of its lead.
    later = lead / 2 if cutting.zero_crossings else None
    return plan_slices(audio, attacks - lead, found.duration, selection, ends=ends, zero_crossing=later)


def _write(
    audio: Path,
    selection: "Selection",
    found: "Onsets",
    slices: list["Slice"],
    classes: list[list[str]],
    folder: Path | None,
    stem: str,
    cutting: Cutting,
    lists: Lists,
    keys: Keys,
) -> None:
    """Write the slices, and the lists of them."""
    from torchonset.io.audio import audio_info
    from torchonset.io.files.outputs import Kind, refuse_overwriting, write_output
    from torchonset.tools import cues, sfz, slice_lists, slicing

    rows = slicing.for_each_class(slices, classes)
    placed = [each._replace(label="") for each in rows] if cutting.flat else rows
    paths = slicing.slice_paths(placed, audio_info(audio, selection), folder, stem) if folder else []
    for path in paths:
        refuse_overwriting(path, audio)
    if lists.cues and lists.cues.resolve() in map(Path.resolve, paths):
        raise UsageError(f"{lists.cues}: is the name of a slice; choose another for --cues")
    # Make the lists first, so that a usage error leaves no file behind.
    texts: list[tuple[Path, Kind, bytes]] = []
    if lists.csv:
        names = [path.relative_to(folder or "").as_posix() for path in paths]
        texts.append((lists.csv, "table", slice_lists.slice_table(rows, names, found)))
    if lists.reaper:
        text = slice_lists.reaper_markers(slices, found, regions=cutting.to_note_end)
        texts.append((lists.reaper, "onsets", text))
    if lists.sfz:
        played = {each.note: path for each, path in zip(rows, paths, strict=True) if each.note is not None}
        if keys.by_pitch and found.pitches is not None:
            text = sfz.sfz_by_pitch(lists.sfz, list(played.values()), found.pitches[list(played)].tolist())
        else:
            text = sfz.sfz_in_order(lists.sfz, list(played.values()), keys.first_key)
        texts.append((lists.sfz, "export", text))
    if lists.cues:
        cues.write_cues(audio, slices, lists.cues, selection, regions=cutting.to_note_end)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        files = dict(zip(paths, placed, strict=True))
        slicing.save_slices(audio, files, selection, fade_in=cutting.fade_in, fade_out=cutting.fade_out)
        slicing.remove_stale_slices(stem, folder, [*paths, *lists.given().values()])
    for path, kind, text in texts:
        with write_output(path, kind) as file:
            file.write(text)
    place = folder or next(iter(lists.given().values()))
    report(f"{place}: {len(slices)} slice{'' if len(slices) == 1 else 's'}")

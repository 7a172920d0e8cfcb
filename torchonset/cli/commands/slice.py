from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchonset.cli import groups, options
from torchonset.cli.messages import report
from torchonset.cli.onset_source import onsets_of
from torchonset.cli.part import Force, Keeping, Part, audio_path
from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.io.selection import Selection
    from torchonset.onsets import Onsets
    from torchonset.tools.slicing import Slice


def _seconds(help: str, most: float | None = None) -> Any:
    return typer.Option(min=0, max=most, callback=options.finite, metavar="SECONDS", help=help)


def _file(name: str, help: str) -> Any:
    return typer.Option(name, metavar="FILE", help=help)


@dataclass(frozen=True)
class Cutting:
    lead: Annotated[float, _seconds("Cut this long before an attack; --slow divides it.", 1)] = 0.005
    snap: Annotated[
        bool,
        typer.Option("--snap", help="Move the times of --onsets to their attacks, as detected ones are."),
    ] = False
    zero_crossings: Annotated[
        bool, typer.Option("--zero-crossings", help="Cut where the waveform crosses zero.")
    ] = False
    to_note_end: Annotated[
        bool, typer.Option("--to-note-end", help="End a slice with its note, and leave the pauses out.")
    ] = False
    fade_in: Annotated[float, _seconds("Fade each slice in.")] = 0.0
    fade_out: Annotated[float, _seconds("Fade each slice out.")] = 0.0


@dataclass(frozen=True)
class Lists:
    csv: Annotated[Path | None, _file("--csv", "A table of the slices: times, level and pitch.")] = None
    cues: Annotated[Path | None, _file("--cues", "A WAV copy with a cue marker at each cut.")] = None
    reaper: Annotated[Path | None, _file("--reaper", "The cuts as markers for Reaper, in CSV.")] = None
    sfz: Annotated[Path | None, _file("--sfz", "An SFZ instrument with a slice on each key.")] = None

    def given(self) -> dict[str, Path]:
        return {field.name: path for field in fields(self) if (path := getattr(self, field.name))}

    def tagged(self, tag: str) -> "Lists":
        return Lists(
            **{key: path.parent / (path.stem + tag + path.suffix) for key, path in self.given().items()}
        )


@dataclass(frozen=True)
class Keys:
    first_key: Annotated[
        int | None,
        typer.Option(min=0, max=127, metavar="NOTE", help="For --sfz: the first slice's key.  [default: 36]"),
    ] = None
    by_pitch: Annotated[
        bool, typer.Option("--by-pitch", help="For --sfz: put each slice on the key of its own pitch.")
    ] = False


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
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier slices of this recording in FOLDER.")
    ] = False,
    force: Force = False,
    part: Part,
    model: groups.Model,
    picking: groups.Picking,
    keeping: Keeping,
    hardware: groups.Hardware,
) -> None:
    """Cut a recording into one file for each note.

    The slices keep the source's rate, channels and bit depth. Without fades or --to-note-end, they join into
    the source, sample for sample.
    """
    from torchonset.io.files.outputs import forced

    notes, snap = bool(cutting.to_note_end or lists.csv or keys.by_pitch), cutting.snap or not onsets
    with forced(force), audio_path(audio) as (source, stem):
        selections = part.selections(source)
        for _, tag in selections:
            _check_usage(audio, output, onsets, lists.tagged(tag), keys)
            _check_folder(output, stem + tag, overwrite or force)
        for selection, tag in selections:
            found = onsets_of(
                source, onsets, selection, model, picking, keeping, hardware, notes=notes, reading=reading
            )
            slices = _plan(source, selection, found, cutting, snap=snap, dropped=keeping != Keeping())
            _write(source, selection, found, slices, output, stem + tag, cutting, lists.tagged(tag), keys)


def _check_usage(audio: Path, output: Path | None, onsets: Path | None, lists: Lists, keys: Keys) -> None:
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
    from torchonset.tools.slicing import slices_in_the_way

    if folder and not overwrite and (earlier := slices_in_the_way(stem, folder)):
        raise UsageError(
            f"{folder}: already holds slices such as {earlier[0].name}; --overwrite replaces them"
        )


def _plan(
    audio: Path, selection: "Selection", found: "Onsets", cutting: Cutting, *, snap: bool, dropped: bool
) -> list["Slice"]:
    from torchonset.tools.cuts import find_attacks
    from torchonset.tools.slicing import plan_slices

    lead = cutting.lead / selection.slow
    attacks = find_attacks(audio, found.times, selection) if snap else found.times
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
    folder: Path | None,
    stem: str,
    cutting: Cutting,
    lists: Lists,
    keys: Keys,
) -> None:
    from torchonset.io.audio import audio_info
    from torchonset.io.files.outputs import Kind, refuse_overwriting, write_output
    from torchonset.tools import cues, sfz, slice_lists, slicing

    paths = slicing.slice_paths(slices, audio_info(audio, selection), folder, stem) if folder else []
    for path in paths:
        refuse_overwriting(path, audio)
    if lists.cues and lists.cues.resolve() in map(Path.resolve, paths):
        raise UsageError(f"{lists.cues}: is the name of a slice; choose another for --cues")
    # Make the lists first, so that a usage error leaves no file behind.
    texts: list[tuple[Path, Kind, bytes]] = []
    if lists.csv:
        texts.append((lists.csv, "table", slice_lists.slice_table(slices, paths, found)))
    if lists.reaper:
        texts.append(
            (lists.reaper, "onsets", slice_lists.reaper_markers(slices, found, regions=cutting.to_note_end))
        )
    if lists.sfz:
        played = {path: each.note for each, path in zip(slices, paths, strict=True) if each.note is not None}
        if keys.by_pitch and found.pitches is not None:
            text = sfz.sfz_by_pitch(lists.sfz, list(played), found.pitches[list(played.values())].tolist())
        else:
            text = sfz.sfz_in_order(lists.sfz, list(played), keys.first_key)
        texts.append((lists.sfz, "export", text))
    if lists.cues:
        cues.write_cues(audio, slices, lists.cues, selection, regions=cutting.to_note_end)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        slicing.save_slices(
            audio, slices, paths, selection, fade_in=cutting.fade_in, fade_out=cutting.fade_out
        )
        slicing.remove_stale_slices(stem, folder, [*paths, *lists.given().values()])
    for path, kind, text in texts:
        with write_output(path, kind) as file:
            file.write(text)
    report(f"{folder or next(iter(lists.given().values()))}: {len(slices)} slices")

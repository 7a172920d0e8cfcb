from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from torchonset.cli import groups, options
from torchonset.cli.messages import report, report_error
from torchonset.cli.part import Force, Part, audio_path
from torchonset.errors import AnnotationError, TorchonsetError, UsageError

_Choices = list[str] | None


def command(
    *,
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="An annotation file, a folder of them, or a manifest.")
    ],
    estimates: Annotated[
        Path | None, typer.Argument(metavar="ESTIMATES", help="A file, or a folder that mirrors REFERENCE.")
    ] = None,
    models: groups.Models,
    audio: Annotated[
        Path | None, typer.Option(metavar="PATH", help="The recordings, if they are not beside REFERENCE.")
    ] = None,
    reading: groups.Reading,
    part: Part,
    window: options.Window = 0.05,
    merge: Annotated[
        float,
        typer.Option(
            min=0, max=1, callback=options.finite, metavar="SECONDS", help="Merge references this close."
        ),
    ] = 0.03,
    sets: Annotated[
        _Choices, typer.Option("--set", metavar="NAMES", help="Only these sets of a manifest.")
    ] = None,
    folds: Annotated[
        _Choices, typer.Option("--fold", metavar="NAMES", help="Only these folds of it.")
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Also pool by a manifest's column, such as family.")
    ] = None,
    summary: Annotated[bool, typer.Option("--summary", help="Leave out the row for each file.")] = False,
    curves: Annotated[
        bool, typer.Option("--curves", help="Add scores at other thresholds and windows.")
    ] = False,
    intervals: Annotated[
        bool,
        typer.Option(
            "--intervals", help="Add 95% intervals over the files, to F and to its difference from the first."
        ),
    ] = False,
    pairs_file: Annotated[
        Path | None,
        typer.Option("--pairs", metavar="FILE", help="Write each matched onset and its deviation, as CSV."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything as JSON.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the precision/recall and F/tolerance curves.")
    ] = None,
    force: Force = False,
    threshold: options.Threshold = None,
    hardware: groups.Hardware,
) -> None:
    """Score onsets against a reference.

    Give ESTIMATES to score files that are already written, or --method to run detectors on the recordings
    and also find their best thresholds. A checkpoint can stand among the methods: -m learned,own.safetensors.
    Where both sides have classes, each class is scored too, and confusions are counted.
    """
    from tqdm import tqdm

    from torchonset.evaluation import comparison, figures, reports
    from torchonset.evaluation.pairing import pair_with_audio, pair_with_estimates
    from torchonset.io.annotations.choice import onsets_or_none
    from torchonset.io.files.outputs import forced, refuse_overwriting, write_output

    if estimates is None and models.method is None and models.checkpoint is None:
        raise UsageError("give ESTIMATES to score, or --method NAME to run a detector")
    if estimates and (
        models != groups.Models() or audio or threshold is not None or part.channel or part.slow != 1
    ):
        raise UsageError("ESTIMATES are scored as they are: drop --method, --audio and the method's options")
    selection, keywords = part.selection(), reading.keywords()
    if plot:
        figures.check_picture(plot)
    if pairs_file and pairs_file.is_dir():
        raise UsageError(f"{pairs_file}: is a folder; --pairs takes the name of a CSV file")
    filters = {name: ",".join(given).split(",") for name, given in (("set", sets), ("fold", folds)) if given}
    with audio_path(audio) if audio else nullcontext((None, "")) as (source, stem):
        if estimates:
            pairing = pair_with_estimates(reference, estimates, filters)
        else:
            pairing = pair_with_audio(reference, source, filters)
        if source != audio:
            pairing.pairs = [replace(pair, name=stem) for pair in pairing.pairs]
        for line in pairing.messages("estimate" if estimates else "recording"):
            report(line)
        if not pairing.pairs:
            raise AnnotationError(f"{reference}: found nothing to score")
        if by and by not in pairing.pairs[0].tags:
            raise UsageError(f"--by needs a manifest with a {by!r} column")

        if pairs_file:
            inputs = (path for pair in pairing.pairs for path in (pair.reference, pair.partner))
            refuse_overwriting(pairs_file, reference, *inputs)
        errors: list[str] = []

        def note(error: TorchonsetError) -> None:
            errors.append(str(error))
            with tqdm.external_write_mode():
                report_error(error)

        pairs = tqdm(pairing.pairs, unit="file", disable=None, leave=False, delay=1)
        scoring: dict[str, Any] = {
            "window": window,
            "merge": merge,
            "on_error": note,
            "selection": selection,
            "reading": keywords,
        }
        if estimates:
            results = [comparison.evaluate_estimates(estimates.absolute().name, pairs, **scoring)]
        else:
            scoring |= {"threshold": threshold, "each_channel": part.channel == "each"}
            results = comparison.evaluate_detectors(models.load_all(hardware), pairs, **scoring)
    if not results[0].files:
        raise typer.Exit(1)
    if as_json:
        unpaired = [str(path) for path in (*pairing.lone_references, *pairing.lone_partners)]
        run = {"window": window, "merge": merge, "unpaired": unpaired, "errors": errors}
        print(reports.render_json(results, by, intervals, **run))
    else:
        print(reports.render_table(results, by=by, per_file=not summary, curves=curves, intervals=intervals))
    with forced(force):
        if pairs_file:
            with write_output(pairs_file, "table") as file:
                file.write(reports.render_pairs(results))
        if plot:
            figures.save_figure(figures.plot_curves(results), plot)
    # A README.txt among the references is no reason to fail.
    if errors or any(onsets_or_none(path) is not None for path in pairing.lone_references):
        raise typer.Exit(1)

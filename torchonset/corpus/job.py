"""A run from inputs to outputs, which may carry on from an earlier one."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from torchonset.corpus.channels import Track, channel_of, path_of
from torchonset.corpus.engines import run_groups
from torchonset.corpus.outputs import OutputFolder
from torchonset.corpus.summary import SummaryRow, result_row, write_summary
from torchonset.detector import Detector
from torchonset.inference.groups import divide
from torchonset.inference.results import FileResult, in_order
from torchonset.inference.settings import Settings
from torchonset.parallel.stopping import raise_if_stopped


def run_job(
    detector: Detector,
    settings: Settings,
    tracks: Sequence[Track],
    *,
    folder: OutputFolder | None,
    kept: set[int],
    summary: Path | None,
    on_result: Callable[[FileResult], None],
    aliases: Mapping[Path, Path] | None = None,
) -> None:
    """Detect in all `tracks` but those at the positions in `kept`. Each output is written once it is known.

    The summary calls a temporary copy, as of stdin, by its name in `aliases`.
    """
    # A partly finished group is run whole again: only then is the rest exactly what it would have been.
    groups = [group for group in divide(list(map(path_of, tracks))) if not kept.issuperset(group)]
    ranks = {position: rank for rank, position in enumerate(sorted(set(range(len(tracks))) - kept))}

    def fresh_rows() -> Iterator[tuple[int, tuple[int, SummaryRow]]]:
        for group in completed:
            raise_if_stopped()
            results = [(position, result) for position, result in group if position not in kept]
            for position, result in folder.write(results) if folder else results:
                on_result(result)
                if summary:
                    yield (
                        ranks[position],
                        (position, result_row(result, folder.path(position) if folder else None)),
                    )

    with closing(run_groups(detector, settings, tracks, groups)) as completed:
        if summary:
            earlier = ((position, folder.kept_row(position)) for position in sorted(kept) if folder)
            rows = (row for _, row in heapq.merge(earlier, in_order(fresh_rows())))
            named = (row._replace(path=(aliases or {}).get(row.path, row.path)) for row in rows)
            write_summary(summary, named, channels=any(map(channel_of, tracks)))
        else:
            list(fresh_rows())

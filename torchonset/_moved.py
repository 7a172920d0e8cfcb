"""Import paths of earlier releases whose code lives elsewhere, so that programs which use them still run."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MODULES = {
    "analysis": "inference.analysis",
    "checkpoint": "core.checkpoint",
    "classification": "api",
    "cli.engine_options": "cli.options",
    "clicks": "tools.clicks",
    "comparison": "evaluation.comparison",
    "corpus.batches": "inference.batches",
    "corpus.channels": "inference.inputs",
    "corpus.decoders": "inference.decoders",
    "corpus.frames": "inference.frames",
    "corpus.local_engine": "corpus.engines.local",
    "corpus.pipeline": "inference.pipeline",
    "corpus.ray_engine": "corpus.engines.on_ray",
    "corpus.remote": "corpus.engines.child",
    "corpus.settings": "inference.settings",
    "corpus.tape": "inference.packing",
    "corpus.threads": "parallel.threads",
    "corpus.worker": "parallel.worker",
    "devices": "core.devices",
    "export_formats": "export.formats",
    "export_graphs": "export.graphs",
    "figures": "evaluation.figures",
    "filters": "core.filters",
    "framewise": "core.framewise",
    "inference.groups": "corpus.groups",
    "inference.hearing": "inference.bandwidth",
    "inference.note_curves": "inference.notes.curves",
    "inference.overview": "tools.overview",
    "inference.results": "corpus.results",
    "inference.sources": "inference.inputs",
    "inference.tape": "inference.packing",
    "io.documents": "io.formats.json",
    "io.unheard": "io.audio.bandwidth",
    "phrase": "core.phrase",
    "picking": "core.picking",
    "reports": "evaluation.reports",
    "resources": "core.resources",
    "review.listener": "review.detection",
    "review.places": "review.files",
    "slicing": "tools.slicing",
    "stream_frames": "stream.frames",
    "stream_head": "stream.head",
    "stream_pcm": "stream.pcm",
    "stream_resampler": "stream.resampler",
    "torchaudio_import": "core.torchaudio_import",
    "yaml_files": "io.files.yaml_files",
}
# The old package, the new one, and the modules that kept their names.
_REGROUPED = [
    ("corpus", "corpus.outputs", "journal naming summary"),
    ("io", "io.files", "atomic outputs paths stamps text window yaml_files"),
    ("io", "io.audio", "chain_source codec_edges decode downmix encode ffmpeg_packets ffmpeg_source"),
    ("io", "io.audio", "ogg riff sndfile_source source"),
    ("io", "io.formats", "marks midi units"),
    ("io", "io.annotations", "choice headers labels manifest named_columns pairing reading"),
    ("io", "io.annotations", "rows tables time_cells"),
    ("io", "parallel", "stopping"),
    ("inference", "parallel", "threads worker"),
    ("fusion", "families", "adaptive attacks classifier table"),
    ("cli", "cli.commands", "benchmark classify clicks demo detect evaluate export"),
    ("cli", "cli.commands", "methods plot review slice stream train"),
    ("train", "train.data", "augment cache clips crops recordings sources"),
]
MODULES |= {f"{old}.{name}": f"{new}.{name}" for old, new, names in _REGROUPED for name in names.split()}


class _Forwarder:
    """Answers the import of a moved module with the module itself, so both paths give the same objects."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "torchonset" and rest in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = MODULES[module.__name__.removeprefix("torchonset.")]
        sys.modules[module.__name__] = importlib.import_module(f"torchonset.{home}")


def forward_moved_modules() -> None:
    sys.meta_path.append(_Forwarder())

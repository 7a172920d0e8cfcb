"""Running a model over the tasks of a run, on this machine or on Ray."""

from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING

from torchonset.errors import UsageError, import_extra

if TYPE_CHECKING:
    from torchonset.core.framewise import Framewise
    from torchonset.corpus.groups import CorpusTask, TaskResults
    from torchonset.corpus.inputs import InputOptions
    from torchonset.inference.settings import Settings


def check_settings(settings: "Settings") -> None:
    """Raise now what a run would raise later."""
    from torchonset.core.devices import resolve_device

    if settings.engine == "local":
        resolve_device(settings.device)
    elif settings.device not in ("auto", "cpu", "cuda"):
        raise UsageError(f"Ray assigns the devices, so choose auto, cpu or cuda, not {settings.device}")
    else:
        import_extra("ray", "ray")


def run_tasks(
    model: "Framewise", settings: "Settings", tasks: Iterable["CorpusTask"], options: "InputOptions"
) -> Generator["TaskResults", None, None]:
    """The results of a detector or the classifier, which is on the CPU, as they are completed.

    Tasks are taken only as they are needed, and without any, nothing is started.
    """
    if settings.engine == "ray":
        from torchonset.corpus.engines.on_ray import run_on_ray as run
    else:
        from torchonset.corpus.engines.local import run_local as run
    return run(model, settings, tasks, options)

"""A review: the files that it was given, detection in all of them, and fine-tuning."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from torchonset.errors import TorchonsetError, message_of
from torchonset.review.document import Document, Interrupted
from torchonset.review.model import Model
from torchonset.review.models import Models
from torchonset.review.tuner import Tuner
from torchonset.train.config import FusionConfig

# The strength of so many hours, 1.4 MB each, is kept. Any other file is analysed again when it is opened.
_KEPT_HOURS = 28


class Session:
    """A running review. Files are known by their numbers alone, so no request can name another one.

    Args:
        config: That of fine-tuning.
        command: Gives the `detect` command that the page shows for a tuned model.
    """

    def __init__(
        self, documents: list[Document], models: Models, config: FusionConfig, command: Callable[[Model], str]
    ) -> None:
        self.documents, self.models, self._command = documents, models, command
        self.tuner = Tuner(documents, models, config, self.use)
        self._background, self._is_closed = ThreadPoolExecutor(1), False
        self._background.submit(self._detect_all)

    def close(self) -> None:
        self._is_closed = True
        self.tuner.stop()
        self._background.shutdown()

    def status(self, open_file: int = -1) -> dict[str, Any]:
        """Describe the review. The `revision` of the open file lets the page see changes from elsewhere."""
        # The tuner comes first: once it is done, its model is in use.
        tuning, model, revision = self.tuner.status, self.models.in_use, None
        with suppress(TorchonsetError, OSError, IndexError):
            revision = self.documents[open_file].revision()
        titles = {each.identity: each.title for each in list(self.models.offered.values())}
        return {
            "model": model.identity,
            "models": list(titles.items()),
            "scores": model.scores,
            "command": None if model is self.models.start else self._command(model),
            "tuning": tuning,
            "revision": revision,
            "files": [{"name": each.file.name, **each.summary} for each in self.documents],
        }

    def use(self, model: Model) -> None:
        """Save the choice of a model, and then detect with it."""
        self.models.choose(model)
        self.tuner.clear_message()
        self._background.submit(self._detect_all)

    def while_wanted(self, is_abandoned: Callable[[], bool] = bool) -> Callable[[], None]:
        """Make a callback that ends a detection if the model changes, the review ends or `is_abandoned`."""
        model = self.models.in_use

        def progress() -> None:
            if self._is_closed or model is not self.models.in_use or is_abandoned():
                raise Interrupted

        return progress

    def _detect_all(self) -> None:
        progress, seconds = self.while_wanted(), 0.0
        for document in self.documents:
            try:
                progress()
                # Each file counts for a minute more than it lasts, which limits how many short ones are kept.
                seconds += document.view(progress)["duration"] + 60
            except Interrupted:
                return
            except Exception as error:  # whatever one file does, the others go on
                logging.getLogger("torchonset").warning("%s", message_of(error))
            if seconds > 3600 * _KEPT_HOURS:
                document.detection = None

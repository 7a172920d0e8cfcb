"""The far side of the `standin` mark: runs a test's body beside the stand-in device."""

import importlib.util
import sys
import traceback
from functools import cache
from pathlib import Path

import pytest


@cache
def _module(path):
    spec = importlib.util.spec_from_file_location(Path(path).stem, path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def run_test(path, name, arguments):
    """Run one test, and return its traceback if it fails."""
    import standin

    standin.OnDevice.largest = 0
    try:
        test = getattr(_module(path), name)
        with pytest.MonkeyPatch.context() as patch, standin.Mode():
            test(**arguments | ({"monkeypatch": patch} if "monkeypatch" in arguments else {}))
    except BaseException:  # pytest's own failures are no Exceptions
        return traceback.format_exc()
    return None

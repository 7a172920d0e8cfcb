from functools import cache

import pytest

from torchonset import export_model


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """Gives the path of a shipped method's export, which is made only once."""
    folder = tmp_path_factory.mktemp("exported")

    @cache
    def export(method, suffix, rate, **options):
        path = folder / f"{'-'.join([method, str(rate), *options])}{suffix}"
        export_model(path, method=method, sample_rate=rate, **options)
        return path

    return export

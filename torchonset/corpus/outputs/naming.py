"""Moved to `torchonset.corpus.naming`."""

from typing import Any

from torchonset.corpus import naming


def output_names(inputs: Any, suffix: str, owners: Any, *, ignore_case: bool) -> list[str]:
    folded = {name.casefold(): owner for name, owner in owners.items()}
    return naming.output_names(
        inputs,
        suffix,
        lambda name, item: naming.belongs_to_another(folded.get(name.casefold()), item),
        ignore_case=True,
    )

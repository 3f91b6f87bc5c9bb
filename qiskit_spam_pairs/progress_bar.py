"""A progress bar that appears only when someone is watching and waiting."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from importlib import import_module
from importlib.util import find_spec
from typing import TypeVar

Item = TypeVar("Item")

_DELAY_SECONDS = 1.0


def with_progress(items: Iterable[Item], total: int, wanted: bool) -> Iterable[Item]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (wanted and watched and total > 1):
        return items
    # In a notebook without widgets, importing tqdm.auto warns. A bar of text needs none.
    tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm.std").tqdm
    return tqdm(items, "Mitigating", total, leave=False, delay=_DELAY_SECONDS)

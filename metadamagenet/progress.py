"""Progress bars: on standard error in a terminal, as widgets in Jupyter, and sparse in a log file."""

import os
import sys
from typing import Any

from tqdm.auto import tqdm


def progress(items: Any = None, description: str = "", **options: Any) -> "tqdm[Any]":
    """A tqdm bar with the time left. Of several processes, only the first shows it."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    defaults: dict[str, Any] = {
        "disable": os.environ.get("RANK", "0") != "0",
        "mininterval": 0.2 if interactive else 30.0,
        "maxinterval": 60.0,
        "delay": 0.5 if interactive else 5.0,
        "dynamic_ncols": interactive,
    }
    return tqdm(items, desc=description, **(defaults | options))

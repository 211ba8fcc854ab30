"""Results for people: figures, text and the HTML report."""

import importlib
from typing import TYPE_CHECKING, Any

from metadamagenet.report.text import format_scores

if TYPE_CHECKING:
    from metadamagenet.report.figures import show_predictions, show_samples, show_scores

__all__ = ["format_scores", "show_predictions", "show_samples", "show_scores"]


def __getattr__(name: str) -> Any:
    """The figures take seconds to import, and `assess` needs none."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.figures"), name)

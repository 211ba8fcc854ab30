"""Results for people: figures, text and the HTML report."""

from metadamagenet.report.figures import show_predictions, show_samples, show_scores
from metadamagenet.report.text import format_scores

__all__ = ["format_scores", "show_predictions", "show_samples", "show_scores"]

"""The `metadamagenet` command."""

from metadamagenet.cli.main import main

__all__ = ["main"]

"""Whole jobs that draw on several layers. The package's top level exports them."""

__all__: list[str] = []

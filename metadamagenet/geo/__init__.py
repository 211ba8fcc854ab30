"""Rasters, vectors, grids and alignment. Nothing here imports torch."""

__all__: list[str] = []

"""Finds the black or white fill around an image that no tag declares."""

import cv2
import numpy as np

from metadamagenet.geo.grid import Array

# Fill is told from a shadow or a bright roof by the size of the flat square that fits into it.
BLACK_SQUARE, WHITE_SQUARE = 33, 161
_LEAST_AREA = 64
# Lossy compression blurs the fill's value, and rings beside it.
_TOLERANCE, _FRINGE_TOLERANCE, _FRINGE = 3, 24, 13


def flat_pixels(values: Array, level: float, tolerance: float = _TOLERANCE) -> Array:
    """255 where every band is at this level."""
    tolerance = tolerance if values.dtype == np.uint8 else 0
    if values.shape[2] > 4:
        return (np.abs(values.astype(np.float32) - level) <= tolerance).all(axis=2).astype(np.uint8) * 255
    return cv2.inRange(values, (level - tolerance,) * 4, (level + tolerance,) * 4)


def may_hold_fill(flat: Array, square: int) -> bool:
    """A quick test: fill leaves a straight run of flat pixels, or reaches the window's edge."""
    if cv2.countNonZero(flat) == 0:
        return False
    if any(edge.any() for edge in (flat[0], flat[-1], flat[:, 0], flat[:, -1])):
        return True
    runs = (np.ones((1, square), np.uint8), np.ones((square, 1), np.uint8))
    return any(cv2.countNonZero(cv2.erode(flat, run)) for run in runs)


def find_fill(values: Array, valid: Array, level: float, square: int, lossy: bool) -> Array:
    """Flat pixels under a square that covers only flat pixels, no-data and what lies outside the file."""
    flat = (flat_pixels(values, level) > 0) & valid
    open_ground = np.pad(flat | ~valid, square, constant_values=True).view(np.uint8)
    covered: Array = cv2.morphologyEx(open_ground, cv2.MORPH_OPEN, np.ones((square, square), np.uint8))
    fill = covered[square:-square, square:-square] & flat
    if not fill.any():
        return fill > 0
    _, patches, stats, _ = cv2.connectedComponentsWithStats(fill)
    fill &= (stats[:, cv2.CC_STAT_AREA] >= _LEAST_AREA)[patches]
    if lossy:
        near: Array = cv2.dilate(fill, np.ones((_FRINGE, _FRINGE), np.uint8))
        fill |= near & (flat_pixels(values, level, _FRINGE_TOLERANCE) > 0)
    return fill > 0

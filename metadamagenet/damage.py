"""The damage grades: their values, names and colours."""

import re
from dataclasses import dataclass

from metadamagenet.errors import LabelError

__all__ = ["BACKGROUND", "CLASS_NAMES", "GRADES", "IGNORE", "NOT_SEEN", "NO_DATA", "Grade", "parse_grade"]

BACKGROUND = 0
IGNORE = 255
"""In a training mask, a pixel that no loss or metric counts."""
NO_DATA = 255
"""In an output raster, a pixel that the imagery does not show."""


@dataclass(frozen=True)
class Grade:
    """One step of xBD's joint damage scale."""

    value: int
    name: str
    colour: tuple[int, int, int]

    @property
    def key(self) -> str:
        """The name as it stands in column names and in the official scorer's keys."""
        return self.name.replace("-", "_")


# From the Okabe-Ito palette, but for a darker "destroyed": damage reads by lightness alone.
GRADES = (
    Grade(1, "no-damage", (86, 180, 233)),
    Grade(2, "minor-damage", (240, 228, 66)),
    Grade(3, "major-damage", (230, 120, 0)),
    Grade(4, "destroyed", (150, 10, 70)),
)
NOT_SEEN = Grade(NO_DATA, "not-seen", (150, 150, 150))
CLASS_NAMES = ("background", *(grade.name for grade in GRADES))

_SPELLINGS = {
    spelling: grade.value
    for grade in GRADES
    for spelling in (str(grade.value), f"{grade.value}.0", grade.name, grade.name.replace("-", ""))
} | {"minor": 2, "major": 3, "undamaged": 1}


def parse_grade(typed: object) -> int:
    """The value of a grade as people type it: ``Destroyed``, ``major damage``, ``major_damage``, ``3``."""
    spelling = re.sub(r"[\s_-]+", "-", str(typed).strip().lower())
    if spelling not in _SPELLINGS:
        known = ", ".join(f"{grade.name} ({grade.value})" for grade in GRADES)
        raise LabelError(f"{typed!r} is not a damage grade. Use one of {known}.")
    return _SPELLINGS[spelling]

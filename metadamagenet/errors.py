"""The errors a user can cause. Each message names the file, the cause and the remedy."""

import sys
import warnings

__all__ = [
    "ArgumentError",
    "DatasetError",
    "FileError",
    "ImageryError",
    "LabelError",
    "MetaDamageNetError",
    "MetaDamageNetWarning",
    "MissingExtraError",
    "ModelError",
    "OutputError",
    "RecipeError",
    "TrainingError",
]


class MetaDamageNetError(Exception):
    """The base of them all. The command line prints its message and exits with status 2."""


class ArgumentError(MetaDamageNetError, ValueError):
    """An argument or option has a value that cannot be used."""


class FileError(MetaDamageNetError):
    """A file is missing, too large, or not of the kind that its name says."""


class ImageryError(FileError):
    """An image or a scene cannot be read, or does not suit the job."""


class LabelError(FileError):
    """A mask, a label file or a layer of footprints cannot be used."""


class DatasetError(MetaDamageNetError):
    """A folder does not hold the dataset that was asked for."""


class ModelError(MetaDamageNetError):
    """A model cannot be built, found or loaded, or does not suit the job."""


class RecipeError(MetaDamageNetError):
    """A recipe is malformed."""


class TrainingError(MetaDamageNetError):
    """A run cannot start, resume or go on."""


class OutputError(MetaDamageNetError):
    """A result cannot be written, or would replace something."""


class MissingExtraError(MetaDamageNetError, ImportError):
    """An optional dependency is not installed."""

    def __init__(self, package: str, extra: str) -> None:
        command = f'{sys.executable} -m pip install "metadamagenet[{extra}]"'
        super().__init__(f"{package} is not installed. Run: {command}")


class MetaDamageNetWarning(UserWarning):
    """The job goes on, but its result deserves a second look."""


def warn(message: str) -> None:
    warnings.warn(message, MetaDamageNetWarning, stacklevel=3)

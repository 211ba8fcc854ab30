"""Writing results so that they appear whole or not at all."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from metadamagenet.errors import OutputError
from metadamagenet.files import PathLike


def partial_path(path: PathLike) -> Path:
    """The hidden sibling in which a result grows. It keeps the ending, by which writers pick a format."""
    path = Path(path).resolve()
    return path.with_name(f".{path.stem}.partial{path.suffix}")


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    """Stops a job before it starts if its result would replace something unasked."""
    path = Path(path)
    occupied = any(path.iterdir()) if path.is_dir() else path.exists()
    if occupied and not overwrite:
        raise OutputError(f"{path}: exists already. Choose another place, or pass --overwrite to replace it.")


def require_free_folder(path: PathLike, overwrite: bool) -> None:
    if Path(path).is_file():
        raise OutputError(f"{path}: is a file, and the result is a folder. Choose another place.")
    refuse_existing(path, overwrite)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turns a full disk or a missing permission into an error that names the path."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"{path}: cannot be written: {error.strerror or error}. Check the free space and permissions."
        ) from error


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def atomic_file(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yields a path to write, which takes the place of `path` if the block ends well."""
    refuse_existing(path, overwrite)
    partial = partial_path(path)
    with writing(path):
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            _flush(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def atomic_folder(
    path: PathLike, overwrite: bool = False, *, last: str | None = None, keep_partial: bool = False
) -> Iterator[Path]:
    """Yields a folder to fill, whose entries appear in `path` if the block ends well.

    A new folder appears in one step. In a folder that has content, only entries of the same names are
    replaced, so that the user's other files survive; `last`, the entry that marks a finished result, is
    then removed first if it changes, and put back last. With `keep_partial`, unfinished work stays.
    """
    path = Path(path)
    require_free_folder(path, overwrite)
    partial = partial_path(path)
    with writing(path):
        if not keep_partial:
            shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
        except BaseException:
            if not keep_partial:
                shutil.rmtree(partial, ignore_errors=True)
            raise
        _publish(partial, path, last)


def _publish(partial: Path, path: Path, last: str | None) -> None:
    if not path.exists():
        partial.replace(path)
        return
    if last and (path / last).exists() and (path / last).read_bytes() != (partial / last).read_bytes():
        (path / last).unlink()
    for entry in sorted(partial.iterdir(), key=lambda entry: entry.name == last):
        if (path / entry.name).is_dir():
            shutil.rmtree(path / entry.name)
        shutil.move(entry, path / entry.name)
    partial.rmdir()


def write_json(path: PathLike, value: Any) -> None:
    """Writes indented UTF-8 JSON atomically."""
    with atomic_file(path) as partial:
        partial.write_text(json.dumps(value, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")

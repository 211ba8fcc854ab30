from pathlib import Path
from typing import Annotated

import typer

from metadamagenet.cli import options
from metadamagenet.cli.allocator import lasting_imports

_IMAGERY = "an image, a folder of tiles, or one file a band between commas."


def command(
    pre: Annotated[str, typer.Argument(help=f"Before the disaster: {_IMAGERY}")],
    post: Annotated[str, typer.Argument(help=f"After it: {_IMAGERY}")],
    out: Annotated[Path, typer.Option(help="The folder for the map, the buildings and the report.")],
    model: options.Models = None,
    footprints: Annotated[Path | None, typer.Option(help="Grade these outlines, and keep their attributes.")] = None,
    bands: options.Bands = None,
    post_bands: options.PostBands = None,
    bounds: options.Bounds = None,
    resolution: options.Resolution = None,
    align: options.Align = True,
    tile: options.Tile = 1024,
    tta: options.Tta = None,
    backend: options.Backend = "auto",
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Map damaged buildings from before and after imagery.

    An interrupted run resumes when the same command is given again.
    """
    with lasting_imports():
        from metadamagenet.report.text import format_assessment
        from metadamagenet.workflows.assess import assess

    result = assess(
        pre,
        post,
        out,
        model=model,
        footprints=footprints,
        bands=options.parse_bands(bands),
        post_bands=options.parse_bands(post_bands),
        bounds=options.parse_bounds(bounds),
        resolution=resolution,
        align=align,
        tile=tile,
        tta=tta,
        backend=backend,
        overwrite=overwrite,
    )
    options.show(result.summary, f"{format_assessment(result.summary)}\nOpen {result.report}", as_json)

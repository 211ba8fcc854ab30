"""The manual's `sh`, `python` and `yaml` blocks run, on synthetic files and with tiny budgets."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import metadamagenet as mdn
from metadamagenet.dataset.synthetic import make_town, write_labels, write_scene
from metadamagenet.recipes import Recipe, load_recipe
from metadamagenet.recipes.loading import valid_keys
from tests.helpers import ROOT, map_box, write_layer, write_raster

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|yaml)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture
def workspace(towns, binary_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for source, name in (
        (towns, "xbd"),
        (towns / "val", "few-tiles"),
        (binary_data / "change", "levir"),
        (binary_data / "roads", "roads"),
    ):
        shutil.copytree(source, name)
    town = make_town(160, 200)
    for path, name in zip(write_scene(".", town), ("before.tif", "after.tif"), strict=True):
        path.rename(name)
    write_labels("graded.geojson", town, 6)
    write_raster("red.tif", town.pre[..., 0])
    write_raster("infrared.tif", town.pre[..., 1])
    for name in ("outlines.gpkg", "cover.gpkg"):
        write_layer(name, [map_box(20, 20, 6, 6), map_box(102, 60, 6, 6)], label=["houses", "street"])


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
@pytest.mark.usefixtures("workspace")
def test_examples(page, cli):
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        text = re.sub(r"(minutes[ =])\d+", r"\g<1>0.002", text)
        if language == "python":
            exec(text, names)
        elif language == "yaml":
            Path("mine.yaml").write_text(text)
            assert load_recipe("mine.yaml").model["name"] in text
        else:
            for _, *arguments in map(shlex.split, text.splitlines()):
                cli(*arguments, *(["--steps", 1] if arguments[0] == "adapt" else []))
                assert "--out" not in arguments or Path(arguments[arguments.index("--out") + 1]).exists()


@pytest.mark.parametrize("page", [*PAGES, mdn.load_model().folder / "README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\(([^)#:]*)(#([^)]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_recipe_key_is_explained():
    keys, text = set(valid_keys(Recipe)), (ROOT / "docs" / "recipes.md").read_text()
    sections = {key.rpartition(".")[0] for key in keys}
    assert {key for key in keys - sections if key.count(".") < 2 and f"`{key}`" not in text} == {"format_version"}

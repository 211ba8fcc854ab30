import json

import numpy as np
import pytest

import metadamagenet as mdn
from tests.helpers import HOUSES, read_raster, run_python, village, write_raster
from tests.runner import several_processes


@pytest.fixture(scope="module")
def runs(towns, tmp_path_factory):
    root = tmp_path_factory.mktemp("processes")
    pre, post, _ = village(200, 2400, [*HOUSES, (50, 780, 30, 40, 3), (90, 1590, 30, 40, 4)])
    write_raster(root / "pre.tif", pre)
    write_raster(root / "post.tif", post)
    several_processes.main(towns, root, root / "one")
    run_python("-m", several_processes.__name__, towns, root, root / "two", processes=2)
    return [json.loads((root / name / "results.json").read_text()) | {"folder": root / name} for name in ("one", "two")]


@pytest.mark.parametrize("key", ["gradient", "meta"])
def test_gradients_match_one_process_on_the_joined_batch(runs, key):
    one, two = (np.array(run[key]) for run in runs)
    assert np.abs(one).max() > 0.01
    assert np.allclose(one, two, atol=1e-4)


@pytest.mark.parametrize("key", ["validation", "scores"])
def test_scores_match_exactly_on_an_uneven_split(runs, key):
    assert runs[0][key] == runs[1][key]
    assert min(runs[0]["validation"]) > 0
    assert len(list((runs[1]["folder"] / "saved" / "predictions").iterdir())) == 10


def test_the_map_and_the_buildings_are_the_same(runs):
    one, two = (run["folder"] / "map" for run in runs)
    assert runs[0]["summary"] == runs[1]["summary"]
    assert runs[1]["summary"]["buildings"] == 6
    assert np.array_equal(read_raster(one / "damage.tif"), read_raster(two / "damage.tif"))
    assert (one / "buildings.geojson").read_text() == (two / "buildings.geojson").read_text()


def test_a_model_trained_by_two_processes_loads_in_one(runs, towns):
    scores = mdn.evaluate(towns / "val", runs[1]["folder"] / "run")
    assert scores["localization_f1"] == pytest.approx(runs[1]["trained"]["localization_f1"], abs=0.01)

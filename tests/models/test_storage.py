import json

import pytest
import torch

from metadamagenet import models as M
from metadamagenet.errors import ModelError, OutputError


@pytest.fixture
def saved(tmp_path):
    M.ClassicUnet(4, 1).save(tmp_path / "model")
    return tmp_path / "model"


def test_a_newer_format_is_refused_by_name(saved):
    description = json.loads((saved / "config.json").read_text())
    (saved / "config.json").write_text(json.dumps(description | {"format_version": 99}))
    with pytest.raises(ModelError, match=r"config\.json: has format_version 99"):
        M.BaseModel.from_pretrained(saved)


@pytest.mark.parametrize(
    ("content", "cause"), [(b"version https://git-lfs.github.com/spec/v1", "Git LFS"), (b"\x80\x04junk", "damaged")]
)
def test_broken_weights_are_named(saved, content, cause):
    (saved / "model.safetensors").write_bytes(content)
    with pytest.raises(ModelError, match=rf"model\.safetensors.*{cause}"):
        M.BaseModel.from_pretrained(saved)


def test_a_model_is_replaced_only_when_asked(saved):
    other = M.ClassicUnet(4, 1)
    with pytest.raises(OutputError, match="overwrite"):
        other.save(saved)
    other.save(saved, overwrite=True)
    assert M.ClassicUnet.from_pretrained(saved).digest() == other.digest()
    with pytest.raises(ModelError, match="not a DamageNet"):
        M.DamageNet.from_pretrained(saved)


def test_an_unfinished_run_does_not_pass_for_the_bundled_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "damage").mkdir()
    with pytest.raises(ModelError, match="holds no model"):
        M.BaseModel.from_pretrained("damage")


def test_a_users_own_class_loads_through_itself(tmp_path):
    class Own(M.BaseModel):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Conv2d(3, 1, 1)

    (model := Own()).save(tmp_path / "own")
    assert torch.equal(Own.from_pretrained(tmp_path / "own").layer.weight, model.layer.weight)
    with pytest.raises(ModelError, match=r"Own\.from_pretrained"):
        M.BaseModel.from_pretrained(tmp_path / "own")

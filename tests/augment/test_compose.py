import pytest
import torch

from metadamagenet import augment as A
from metadamagenet.errors import ArgumentError


class Add(A.Transform):
    def __init__(self, value):
        super().__init__()
        self.value, self.samples_seen = value, 0

    def change(self, batch):
        self.samples_seen += len(batch["img"])
        return {"img": batch["img"] + self.value}


def shares(transform):
    values = transform({"img": torch.zeros(4000, 1, 1, 1)})["img"].flatten().long()
    return (values.bincount(minlength=4) / len(values)).tolist()


def test_random_computes_only_the_samples_that_drew_it():
    drawn = shares(A.Random(add := Add(1), p=0.2))[1]
    assert drawn == pytest.approx(0.2, abs=0.02)
    assert add.samples_seen == round(drawn * 4000)
    assert shares(A.Random(Add(1), p=0))[0] == shares(A.Random(Add(1), p=1))[1] == 1


def test_one_of_is_exclusive_and_nests():
    nested = A.OneOf((Add(1), 0.2), (A.OneOf((Add(2), 0.5), (Add(3), 0.25)), 0.4))
    assert shares(nested) == pytest.approx([0.5, 0.2, 0.2, 0.1], abs=0.025)
    assert shares(A.OneOf((Add(1), 1), (Add(2), 1))) == pytest.approx([0, 0.5, 0.5, 0], abs=0.025)


@pytest.mark.parametrize("container", [torch.nn.Sequential, A.Pipeline])
def test_only_on_limits_a_copy(container):
    flip, batch = A.VFlip(), {"img_pre": torch.rand(2, 1, 4, 4), "img_post": torch.rand(2, 1, 4, 4)}
    limited = container(A.Random(flip.only_on("img_pre"), 1), A.Random(A.HFlip(), 1).only_on("img_post"))(batch)
    assert torch.equal(limited["img_pre"], batch["img_pre"].flip(2))
    assert torch.equal(limited["img_post"], batch["img_post"].flip(3))
    assert torch.equal(flip(batch)["img_post"], batch["img_post"].flip(2))
    with pytest.raises(ArgumentError, match="img_psot"):
        container(flip.only_on("img_psot"))(batch)

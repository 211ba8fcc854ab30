import numpy as np
import pytest
import torch
from torch import nn

from metadamagenet import augment as A
from metadamagenet.errors import ArgumentError


def batch_of(count=4, height=24, width=24, dtype=torch.int64):
    mask = torch.tensor([0, 1, 4, 255])[torch.randint(4, (count, height, width))].to(dtype)
    return {"img": torch.rand(count, 3, height, width), "msk": mask}


@pytest.mark.parametrize(("transform", "axis"), [(A.VFlip(), -2), (A.HFlip(), -1)])
def test_flips_are_exact(transform, axis):
    batch = batch_of(width=31)
    for key, value in transform(batch).items():
        assert torch.equal(value, batch[key].flip(axis))


def test_each_sample_turns_by_its_own_quarters_with_its_mask():
    batch = batch_of(32)
    turned = A.Rotate90()(batch)
    turns = [
        next(k for k in range(4) if torch.equal(a, b.rot90(k, (1, 2))))
        for a, b in zip(turned["img"], batch["img"], strict=True)
    ]
    assert set(turns) == {0, 1, 2, 3}
    assert all(torch.equal(a, b.rot90(k)) for a, b, k in zip(turned["msk"], batch["msk"], turns, strict=True))


def test_an_oblong_turns_by_halves():
    batch = batch_of(8, width=30)
    for after, before in zip(A.Rotate90()(batch)["msk"], batch["msk"], strict=True):
        assert torch.equal(after, before) or torch.equal(after, before.rot90(2))


def test_shift_is_a_fraction_of_the_image_and_reflects():
    batch = batch_of(1, 20, 40)
    shifted = A.Shift(y=(0.25, 0.25), x=(-0.1, -0.1))(batch)
    assert np.array_equal(shifted["msk"][0], np.pad(batch["msk"][0], ((5, 0), (0, 4)), "reflect")[:20, 4:])


def test_post_shift_moves_only_the_post_image():
    image = torch.rand(8, 3, 50, 50)
    moved = A.PostShift(0.1)({"img_pre": image, "img_post": image, "msk": image[:, 0].round().long()})
    assert torch.equal(moved["img_pre"], image)
    assert torch.equal(moved["msk"], image[:, 0].round().long())
    for after, before in zip(moved["img_post"], image, strict=True):
        assert (before[0, 20:31, 20:31] == after[0, 25, 25]).sum() == 1
    assert not torch.equal(moved["img_post"], image)


def test_rotate_and_scale_by_hand():
    batch = batch_of(2, 21, 21)
    centre = {"center_y": (0.5, 0.5), "center_x": (0.5, 0.5)}
    turned = A.RotateAndScale(**centre, angle=(90, 90), scale=(1, 1))(batch)
    assert torch.allclose(turned["img"], batch["img"].rot90(1, (2, 3)), atol=1e-4)
    doubled = A.RotateAndScale(**centre, angle=(0, 0), scale=(2, 2))(batch)
    assert torch.equal(doubled["msk"][:, ::2, ::2], batch["msk"][:, 5:16, 5:16])


def test_resize_matches_torch():
    batch = batch_of(2, 20, 30)
    expected = nn.functional.interpolate(batch["img"], (45, 16), mode="bilinear")
    assert torch.allclose(A.Resize(45, 16)(batch)["img"], expected, atol=3e-3)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64])
def test_best_crop_takes_the_greatest_sum_and_passes_over_ignored_pixels(dtype):
    mask = torch.zeros(3, 40, 40, dtype=dtype)
    mask[:, :10, :10], mask[:, 25:29, 25:29] = 255, 3
    cropped = A.BestCrop(samples=200, dsize=(20, 20), size_range=(0.5, 0.5))({"img": mask[:, None] / 255, "msk": mask})
    assert (cropped["msk"] == 3).sum(dim=(1, 2)).tolist() == [16] * 3
    assert torch.allclose(cropped["img"][:, 0] * 255, cropped["msk"].float())


def test_elastic_moves_image_and_mask_together_within_its_bound():
    columns = torch.arange(100).expand(2, 100, 100)
    bent = A.ElasticTransform(alpha=0.05)({"img": columns[:, None] / 100, "msk": columns})
    assert 1 <= (bent["msk"] - columns).abs().max() <= 5
    assert (bent["img"][:, 0] * 100 - bent["msk"]).abs().max() <= 0.501


def chain():
    return [
        A.Random(A.VFlip(), 0.5),
        A.Random(A.Rotate90(), 0.9),
        A.OneOf((A.Shift(), 0.4), (A.OneOf((A.HFlip(), 0.5), (A.Shift(), 0.5)), 0.4)),
        A.Random(A.RotateAndScale(angle=(-40, 40)), 0.5),
        A.BestCrop(1, (32, 32), (0.45, 0.55)),
        A.Random(A.Shift(), 0.3),
    ]


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int32, torch.int64])
@pytest.mark.parametrize("container", [nn.Sequential, A.Pipeline])
def test_a_mask_keeps_its_values_and_type(dtype, container):
    batch = batch_of(16, 64, 64, dtype)
    batch["msk"][batch["msk"] == 0] = 4
    mask = container(*chain(), A.Random(A.ElasticTransform(), 0.5))(batch)["msk"]
    assert mask.dtype == dtype
    assert mask.unique().tolist() == [1, 4, 255]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("as_bytes", [False, True])
def test_one_resampling_gives_the_plain_chains_result(seed, as_bytes):
    smooth = nn.functional.interpolate(torch.rand(12, 3, 4, 4), 64, mode="bicubic").clamp(0, 1)
    batch = {"img": (smooth * 255).byte(), "msk": (smooth[:, 0] * 4).byte()}
    floats = {"img": batch["img"] / 255, "msk": batch["msk"].long()}
    torch.manual_seed(seed)
    plain = nn.Sequential(*chain())(floats)
    torch.manual_seed(seed)
    fused = A.Pipeline(*chain())(batch if as_bytes else floats)
    assert (plain["img"] - fused["img"]).abs().max() < 0.04
    assert (plain["img"] - fused["img"]).abs().mean() < 0.002
    assert (plain["msk"] == fused["msk"]).float().mean() > 0.98


@pytest.mark.parametrize("bands", [1, 2, 4, 6])
def test_bytes_of_any_bands_move_exactly(bands):
    image = torch.randint(256, (2, bands, 9, 9), dtype=torch.uint8)
    assert torch.equal(A.Pipeline(A.VFlip(), A.HFlip())({"img": image})["img"], image.flip(2, 3) / 255)


def test_a_change_of_size_cannot_be_random():
    with pytest.raises(ArgumentError, match="Random"):
        A.Random(A.Resize(8, 8), 0.5)(batch_of(32))

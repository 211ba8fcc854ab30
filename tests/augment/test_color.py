import colorsys

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from metadamagenet import augment as A
from metadamagenet.errors import ArgumentError

ALL = [A.RGBShift, A.HSVShift, A.Clahe, A.GaussianNoise, A.Blur, A.Sharpen, A.Saturation, A.Brightness, A.Contrast]


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("bands", [3, 5])
def test_changes_images_within_range_and_leaves_the_rest(kind, bands):
    image, mask = torch.rand(2, bands, 45, 50), torch.randint(5, (2, 45, 50))
    original = image.clone()
    changed = kind()({"img": image, "msk": mask})
    assert changed["msk"] is mask
    assert torch.equal(image, original)
    assert 0 < (changed["img"] - image).abs().mean() < 0.3
    assert 0 <= changed["img"].min() <= changed["img"].max() <= 1


def test_values_by_hand():
    image = torch.tensor([[0.2, 0.4], [0.4, 0.6]]).view(1, 2, 1, 2)

    def changed(transform):
        return transform({"img": image})["img"].flatten().tolist()

    assert changed(A.Brightness((2, 2))) == pytest.approx([0.4, 0.8, 0.8, 1])
    assert changed(A.Contrast((0.5, 0.5))) == pytest.approx([0.3, 0.4, 0.4, 0.5])
    assert changed(A.Saturation((0, 0))) == pytest.approx([0.3, 0.5, 0.3, 0.5])
    assert changed(A.RGBShift((0.1, 0.1))) == pytest.approx([0.3, 0.5, 0.5, 0.7])
    with pytest.raises(ArgumentError, match="2 band"):
        changed(A.HSVShift())


def test_hsv_shift_matches_colorsys():
    colour = (0.6, 0.3, 0.2)
    expected = colorsys.hsv_to_rgb(*(value + 0.1 for value in colorsys.rgb_to_hsv(*colour)))
    shifted = A.HSVShift((0.1, 0.1))({"img": torch.tensor(colour).view(1, 3, 1, 1)})["img"]
    assert shifted.flatten().tolist() == pytest.approx(expected, abs=1e-5)


def test_blur_noise_and_clahe_have_their_stated_effect():
    image = torch.rand(1, 1, 80, 80)
    expected = gaussian_filter(image[0, 0].numpy(), 1, mode="nearest", truncate=2)
    assert np.allclose(A.Blur((1, 1))({"img": image})["img"][0, 0], expected, atol=1e-5)
    assert A.GaussianNoise((0.02, 0.02))({"img": image * 0 + 0.5})["img"].std() == pytest.approx(0.02, rel=0.05)
    assert A.Clahe()({"img": (dull := image * 0.1 + 0.45)})["img"].std() > 1.5 * dull.std()


def test_dates_share_parameters_and_samples_do_not():
    image = torch.full((4, 3, 2, 2), 0.5)
    changed = A.Brightness()({"img_pre": image, "img_post": image})
    assert torch.equal(changed["img_pre"], changed["img_post"])
    assert len(changed["img_pre"].unique()) == 4


def test_dilation_grows_into_the_background_only():
    mask = torch.tensor([0, 0, 0, 1, 0, 0, 3, 0, 255, 0, 0, 0]).view(1, 1, -1)
    assert A.Dilation()({"msk": mask})["msk"].flatten().tolist() == [0, 1, 1, 1, 3, 3, 3, 3, 255, 0, 0, 0]
    dot = torch.zeros(1, 9, 9, dtype=torch.uint8)
    dot[0, 4, 4] = 2
    assert A.Dilation()({"msk": dot})["msk"].sum() == 2 * 25

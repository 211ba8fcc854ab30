import pytest
import torch
from torch import nn

from metadamagenet.runner import Muon


def test_convolutions_step_as_torchs_muon_and_the_rest_as_adamw():
    layer = nn.Conv2d(12, 20, 3)
    matrix, bias = nn.Parameter(layer.weight.detach().flatten(1).clone()), nn.Parameter(layer.bias.detach().clone())
    start, options = matrix.detach().clone(), {"lr": 0.01, "weight_decay": 0.1}
    theirs = torch.optim.Muon([matrix], momentum=0.9, adjust_lr_fn="match_rms_adamw", **options)
    optimizers = [Muon(layer.parameters(), **options), theirs, torch.optim.AdamW([bias], **options)]
    for _ in range(3):
        matrix.grad, bias.grad = torch.randn_like(matrix), torch.randn_like(bias)
        layer.weight.grad, layer.bias.grad = matrix.grad.view_as(layer.weight).clone(), bias.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    assert (layer.weight.flatten(1) - matrix).norm() < 0.05 * (matrix - start).norm()  # torch's is in bfloat16
    assert layer.bias.tolist() == pytest.approx(bias.tolist(), abs=1e-6)

"""Muon for convolutions. torch's own takes only matrices, and leaves the other parameters to a second optimizer."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from metadamagenet.processes import choose_precision

__all__ = ["Muon"]

_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_ITERATIONS = 5
_LEAST_SIDE = 9
_LEAST_FOR_BFLOAT16 = 50_000
"""On a CPU, a smaller product takes longer to set up in bfloat16 than to compute in float32."""


def orthogonalized(matrix: Tensor) -> Tensor:
    """The matrix with every singular value brought near 1."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    wide = (matrix.T if is_tall else matrix) / (matrix.norm() + 1e-7)
    first, third, fifth = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = wide @ wide.T
        wide = torch.addmm(wide, torch.addmm(gram, gram, gram, beta=third, alpha=fifth), wide, beta=first)
    return wide.T if is_tall else wide


class Muon(torch.optim.AdamW):
    """Steps dense convolutions along their orthogonalised momentum, and all other parameters as AdamW does.

    Both steps have about the size of AdamW's, so they share one rate. Depthwise and output layers are too
    narrow to orthogonalise.
    """

    def __init__(self, params: Iterable[Any], lr: float = 1e-3, weight_decay: float = 0.01) -> None:
        super().__init__(params, lr, weight_decay=weight_decay, fused=True)
        self._step_supports_amp_scaling = False  # a loss scaler must skip the whole step, not AdamW's part

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            with torch.enable_grad():
                closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None and weight.ndim == 4 and min(weight.shape[:2]) >= _LEAST_SIDE:
                    self._step_convolution(weight, group)
                    weight.grad = None  # so that AdamW passes over it
        super().step()

    def _step_convolution(self, weight: Any, group: dict[str, Any]) -> None:
        state, decay = self.state[weight], group["betas"][0]
        if not state:  # AdamW expects a step count in every state that it loads
            state |= {"step": torch.zeros(()), "momentum": torch.zeros_like(weight)}
        ahead = weight.grad.lerp(state["momentum"].lerp_(weight.grad, 1 - decay), decay).permute(0, 2, 3, 1)
        is_fast = weight.numel() >= _LEAST_FOR_BFLOAT16 and choose_precision("auto", weight.device) == torch.bfloat16
        direction = orthogonalized(ahead.reshape(len(weight), -1).to(torch.bfloat16 if is_fast else weight.dtype))
        size = 0.2 * max(direction.shape) ** 0.5 * group["lr"]
        weight.mul_(1 - group["lr"] * group["weight_decay"])
        weight.sub_(direction.reshape(ahead.shape).permute(0, 3, 1, 2), alpha=size)

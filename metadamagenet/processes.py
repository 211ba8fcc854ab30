"""The device, and the other processes that `torchrun` or `accelerate launch` started."""

import os
import random
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from accelerate import Accelerator, DistributedDataParallelKwargs
from accelerate.utils import broadcast_object_list

from metadamagenet.errors import ArgumentError, MetaDamageNetError

Precision = Literal["auto", "float32", "bfloat16", "float16"]
_Result = TypeVar("_Result")
_LAUNCHED_AS: dict[str, Precision] = {"bf16": "bfloat16", "fp16": "float16"}


def new_accelerator() -> Accelerator:
    """For preparing a model, which it then keeps alive. Call it only while no worker thread runs.

    Making one empties and refills the environment, and a thread that reads a variable meanwhile crashes the
    process. Precision is left to `autocast`, because accelerate would fix it for the whole process.
    """
    return Accelerator(
        cpu=not torch.cuda.is_available(),
        mixed_precision="no",
        kwargs_handlers=[DistributedDataParallelKwargs(find_unused_parameters=True)],
    )


@cache
def get_accelerator() -> Accelerator:
    return new_accelerator()


def on_main(work: Callable[[], _Result]) -> _Result:
    """Runs in the first process, while the others wait. All get its result, or its error."""
    accelerator = get_accelerator()
    if accelerator.num_processes == 1:
        return work()
    outcome: list[Any] = [None]
    if accelerator.is_main_process:
        try:
            outcome = [work()]
        except MetaDamageNetError as error:
            outcome = [error]
    (result,) = broadcast_object_list(outcome)
    if isinstance(result, MetaDamageNetError):
        raise result
    return result


def own_share(count: int) -> range:
    """This process's share of that many items."""
    accelerator = get_accelerator()
    return range(accelerator.process_index, count, accelerator.num_processes)


def cpu_has(*features: str) -> bool:
    capabilities = torch.cpu.get_capabilities()
    return any(capabilities.get(feature) for feature in features)


def choose_precision(precision: Precision, device: torch.device) -> torch.dtype:
    """`auto` is bfloat16 where the hardware computes in it, float16 on other GPUs, and otherwise float32."""
    if precision == "auto":
        precision = _LAUNCHED_AS.get(os.environ.get("ACCELERATE_MIXED_PRECISION", ""), "auto")
    if precision in ("float32", "bfloat16", "float16"):
        return getattr(torch, precision)
    if precision != "auto":
        raise ArgumentError(f"precision is {precision!r}. Use auto, float32, bfloat16 or float16.")
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    return torch.bfloat16 if cpu_has("avx512_bf16", "amx_bf16") else torch.float32


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager[Any]:
    half = dtype != torch.float32
    return torch.autocast(device.type, dtype if half else None, enabled=half)


def reseed(*counters: int) -> None:
    """Makes all randomness a function of where a run stands, so that resuming needs no generator's state."""
    seed = int(np.random.SeedSequence([counter % 2**63 for counter in counters]).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 - users' datasets may draw from it

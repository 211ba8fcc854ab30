"""Timing, and the form of a result."""

import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch.utils.flop_counter import FlopCounterMode

from metadamagenet.cli.allocator import keep_freed_memory


@dataclass(frozen=True)
class Timing:
    seconds: float
    gflop: float | None = None
    """The arithmetic done in that time, for an inference row."""
    kind: str = "float32"
    peak_gb: float | None = None
    """Given only where the work ran in another process than the measuring one."""


def median_seconds(work: Callable[[], object], repeats: int = 3, warm_ups: int = 1) -> float:
    times = []
    for _ in range(warm_ups + repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm_ups:])


def count_gflop(network: Callable[[torch.Tensor], object], channels: int, pixels: float) -> float:
    """Convolutions' arithmetic grows with the pixels, so a small image tells it."""
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        network(torch.zeros(1, channels, 128, 128))
    return counter.get_total_flops() / 128**2 * pixels / 1e9


def peak_rate(kind: str) -> Timing:
    """The most arithmetic that this machine does in a second: a large matrix product, or a dense convolution."""
    side, dtype = 2048, getattr(torch, kind)
    left, right = (torch.randint(-9, 9, (side, side)).to(dtype) for _ in range(2))
    trials = [(partial(torch._int_mm if kind == "int8" else torch.mm, left, right), 2 * side**3)]
    if dtype.is_floating_point:
        shapes = ((1, 256, 128, 128), (256, 256, 3, 3))
        images, weight = (torch.rand(shape).to(dtype, memory_format=torch.channels_last) for shape in shapes)
        trials.append((partial(torch.conv2d, images, weight, padding=1), 2 * weight.numel() * 128**2))
    return Timing(1, max(count / 1e9 / median_seconds(work, 1, 0) for work, count in trials for _ in range(20)), kind)


def _measured(tuned: bool, measure: Callable[..., Timing], arguments: tuple[object, ...]) -> Timing:
    if tuned:
        keep_freed_memory()
    timing = measure(*arguments)
    return replace(timing, peak_gb=timing.peak_gb or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def in_own_process(tuned: bool, measure: Callable[..., Timing], *arguments: object) -> Timing:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, tuned, measure, arguments).result()

"""A model's int8 graph, kept beside its weights as `model.int8.onnx`.

The file is only a faster path: it names the weights that it was made from, and is passed over otherwise.
"""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from metadamagenet.geo.grid import Array
from metadamagenet.inference.folding import folded_copy
from metadamagenet.inference.onnx_graph import INPUT, export_module, open_session, quietly
from metadamagenet.models import BaseModel
from metadamagenet.runner.processes import cpu_has

GRAPH = "model.int8.onnx"
FORMAT_VERSION = 1
_QUANTIZED_OPERATORS = ["Conv", "Add", "Concat", "Resize", "AveragePool", "Relu", "Clip"]


def is_fast_here() -> bool:
    """Without dot-product instructions, 8-bit sums are slow, and on x86 they can saturate."""
    return cpu_has("avx512_vnni", "avx_vnni", "dot")


def _identity(model: BaseModel) -> str:
    return f"{FORMAT_VERSION} {model.digest()} {model.config.mean} {model.config.std}"


class Int8Runner(nn.Module):
    """Stands in for the model."""

    def __init__(self, session: Any, model: BaseModel) -> None:
        super().__init__()
        self.session, self.config = session, model.config

    def predict_maps(self, images: Tensor) -> Tensor:
        images = images if images.dtype == torch.uint8 else (images * 255).round().to(torch.uint8)
        pictures = np.ascontiguousarray(images.permute(0, 2, 3, 1).numpy())
        maps = [self.session.run(None, {INPUT: picture[None]})[0] for picture in pictures]
        return torch.from_numpy(maps[0] if len(maps) == 1 else np.concatenate(maps))


def find_runner(model: BaseModel) -> Int8Runner | None:
    if model.folder is None or not (model.folder / GRAPH).is_file():
        return None
    try:
        session = open_session((model.folder / GRAPH).read_bytes())
    except Exception:  # onnxruntime's errors share no narrower base, and the weights serve as well
        return None
    return (
        Int8Runner(session, model)
        if session.get_modelmeta().custom_metadata_map.get("weights") == _identity(model)
        else None
    )


class _FromBytes(nn.Module):
    """Takes (1, H, W, C) bytes, the form in which both files and int8 kernels have them."""

    def __init__(self, model: BaseModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, pictures: Tensor) -> Tensor:
        return self.model.predict_maps(pictures.permute(0, 3, 1, 2))


def _after_last_convolutions(graph: Any) -> list[str]:
    """The nodes from the logits on, which stay in float32."""
    feeding: set[str] = set()
    kept = []
    for node in reversed(graph.node):
        if node.op_type == "Conv" or feeding.intersection(node.output):
            feeding.update(node.input)
        else:
            kept.append(node.name)
    return kept


def quantize(model: BaseModel, examples: Iterable[Array]) -> bytes:
    """The graph, with its activations' ranges taken from these stacked (H, W, C) uint8 images."""
    import onnx
    from onnxruntime.quantization import CalibrationDataReader, QuantType, quantize_static

    class Examples(CalibrationDataReader):
        batches = ({INPUT: np.ascontiguousarray(image)[None]} for image in examples)

        def get_next(self) -> dict[str, Array] | None:
            return next(self.batches, None)

    channels = model.config.channels
    example = torch.zeros(1, 163, 197, channels, dtype=torch.uint8)
    exact = export_module(_FromBytes(folded_copy(model, channels)), example, ["maps"], {1: "height", 2: "width"})
    with tempfile.TemporaryDirectory() as folder, quietly():
        onnx.save(exact, path := Path(folder) / GRAPH)
        quantize_static(
            path,
            path,
            Examples(),
            op_types_to_quantize=_QUANTIZED_OPERATORS,
            nodes_to_exclude=_after_last_convolutions(exact.graph),
            per_channel=True,
            activation_type=QuantType.QUInt8,
            extra_options={"CalibMovingAverage": True},
        )
        graph = onnx.load(path)
    graph.metadata_props.add(key="weights", value=_identity(model))
    return graph.SerializeToString()

"""Exports each model folder to ONNX as PyTorch does: export_onnx.py OUT FOLDER:OPSET…"""

import sys
from pathlib import Path

import torch
from torch import Tensor
from transformers import AutoModel


class Features(torch.nn.Module):
    def __init__(self, folder: str) -> None:
        super().__init__()
        self.model = AutoModel.from_pretrained(folder, dtype=torch.float32)

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        return self.model(input_ids=input_ids, attention_mask=attention_mask, use_cache=False).last_hidden_state


torch.set_num_threads(1)
names = ["input_ids", "attention_mask"]
for folder, opset in (case.rsplit(":", 1) for case in sys.argv[2:]):
    torch.onnx.export(
        Features(folder).eval(),
        (torch.ones(2, 5, dtype=torch.long), torch.tensor([[1, 1, 1, 1, 1], [1, 1, 1, 0, 0]])),
        Path(sys.argv[1]) / f"{Path(folder).name}.onnx",
        input_names=names,
        output_names=["features"],
        dynamic_axes={name: {0: "samples", 1: "length"} for name in [*names, "features"]},
        opset_version=int(opset),
        dynamo=False,
    )

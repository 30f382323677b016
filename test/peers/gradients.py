"""PyTorch's gradients of the mean cross-entropy, for the cases in a JSON file. Each is saved as safetensors."""

import json
import sys
from pathlib import Path
from typing import Any

import gguf
import torch
import torch.nn.functional as F
from safetensors.torch import save_file
from torch import Tensor

Weights = dict[str, Tensor]


def llama(w: Weights, ids: Tensor, blocks: int = 5, head_size: int = 8) -> Tensor:
    """stories260K under its GGUF names, where a rotated pair is two neighbours."""
    angles = torch.outer(torch.arange(ids.shape[1]), 10000.0 ** (-torch.arange(0, head_size, 2) / head_size))
    turns = torch.polar(torch.ones_like(angles), angles)

    def norm(x: Tensor, name: str) -> Tensor:
        return F.rms_norm(x, x.shape[-1:], w[f"{name}.weight"], 1e-5)

    def linear(x: Tensor, name: str) -> Tensor:
        return F.linear(x, w[f"{name}.weight"])

    def rotated(x: Tensor) -> Tensor:
        return torch.view_as_real(torch.view_as_complex(x.unflatten(-1, (-1, 2))) * turns).flatten(-2)

    x = w["token_embd.weight"][ids]
    for block in (f"blk.{index}" for index in range(blocks)):
        h = norm(x, f"{block}.attn_norm")
        q, k, v = (linear(h, f"{block}.attn_{part}").unflatten(-1, (-1, head_size)).transpose(1, 2) for part in "qkv")
        attended = F.scaled_dot_product_attention(rotated(q), rotated(k), v, is_causal=True, enable_gqa=True)
        x = x + linear(attended.transpose(1, 2).flatten(2), f"{block}.attn_output")
        h = norm(x, f"{block}.ffn_norm")
        x = x + linear(F.silu(linear(h, f"{block}.ffn_gate")) * linear(h, f"{block}.ffn_up"), f"{block}.ffn_down")
    return linear(norm(x, "output_norm"), "output").flatten(0, 1)


def resnet(w: Weights, x: Tensor) -> Tensor:
    def normed_convolution(x: Tensor, block: str, index: int, stride: int = 1) -> Tensor:
        y = F.conv2d(x, w[f"{block}conv{index}.weight"], stride=stride, padding=1)
        parts = (w[f"{block}bn{index}.{part}"] for part in ("running_mean", "running_var", "weight", "bias"))
        return F.batch_norm(y, *parts)

    x = F.relu(normed_convolution(x, "", 1))
    for stage in (1, 2, 3):
        for index in range(3):
            block, narrows = f"layer{stage}.{index}.", stage > 1 and index == 0
            y = normed_convolution(F.relu(normed_convolution(x, block, 1, 2 if narrows else 1)), block, 2)
            if narrows:
                x = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, x.shape[1] // 2, x.shape[1] // 2))
            x = F.relu(x + y)
    return F.linear(x.mean((2, 3)), w["linear.weight"], w["linear.bias"])


def gradients(case: dict[str, Any]) -> Weights:
    if case["weights"].endswith(".gguf"):
        model, weights = llama, {t.name: torch.tensor(t.data) for t in gguf.GGUFReader(case["weights"]).tensors}
    else:
        stored = torch.load(case["weights"], map_location="cpu", weights_only=True)["state_dict"]
        model, weights = resnet, {name.removeprefix("module."): tensor for name, tensor in stored.items()}
    trained = {name: tensor.requires_grad_() for name, tensor in weights.items() if name.endswith(("weight", "bias"))}
    loss = F.cross_entropy(model(weights, torch.tensor(case["input"]).view(case["dims"])), torch.tensor(case["labels"]))
    return {name: g.contiguous() for name, g in zip(trained, torch.autograd.grad(loss, list(trained.values())))}


torch.set_num_threads(1)
for each in json.loads(Path(sys.argv[1]).read_text()):
    save_file(gradients(each), each["out"])

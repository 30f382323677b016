"""The peers' side of the benchmark: runs the job in its argument once per line read, and answers in JSON."""

import json
import os
import re
import resource
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any, Callable

import numpy as np
import torch
from torch import Tensor

from baselines import BASELINES

JOB: dict[str, Any] = json.loads(sys.argv[1])
Answer = dict[str, Any]
WINDOWS_PER_BATCH = 4


def timed(work: Callable[[], Any]) -> tuple[Any, Answer]:
    start = time.perf_counter()
    value = work()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return value, {"seconds": seconds, "bytes": peak if sys.platform == "darwin" else 1024 * peak}


def read(name: str, dtype: type, width: int) -> Tensor:
    return torch.from_numpy(np.fromfile(Path(JOB["scratch"]) / name, dtype)).view(-1, width)


def gemm() -> Answer:
    from threadpoolctl import threadpool_info

    def rate(a: Any) -> float:
        return 2 * len(a) ** 3 / min(timed(lambda: a @ a)[1]["seconds"] for _ in range(7))

    a = torch.randn(JOB["size"], JOB["size"])
    ours = [pool for pool in threadpool_info() if pool["user_api"] == "blas" and "numpy" in pool["filepath"]]
    blas = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
    return {
        "version": torch.__version__,
        "torchBlas": blas[1] if blas else "unknown",
        "torchRate": rate(a),
        "numpyBlas": ", ".join(f"{pool['internal_api']} {pool.get('architecture', '')}" for pool in ours) or "unknown",
        "numpyRate": rate(a.numpy()),
    }


def layer() -> Answer:
    weight, gram = (read(name, np.float32, JOB["layer"]["cols"]) for name in ("weight.f32", "gram.f32"))
    settings = {**JOB["spec"], **JOB["spec"].get("options", {})}
    torch.manual_seed(0)
    if "iterations" in settings:
        # The first optimizer of a process imports much of PyTorch, which is not the method's work.
        torch.optim.Adam([torch.zeros(1)], fused=True).step()
    result, cost = timed(lambda: BASELINES[JOB["method"]](weight, gram, settings))
    lost, total = (float((a @ gram * a).sum()) for a in (weight - result, weight))
    return {**cost, "quality": lost / total}


def load_model() -> Any:
    from transformers import AutoModelForCausalLM

    path = Path(JOB["model"])
    folder, file = (path, {}) if path.is_dir() else (path.parent, {"gguf_file": path.name})
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, **file).eval()


def windows(purpose: str) -> Tensor:
    return read(f"{purpose}.i32", np.int32, JOB["length"]).long()


def calibration() -> Answer:
    model, ids = load_model(), windows("calibration")

    def gather() -> list[Tensor]:
        grams: list[Tensor] = []
        for block in model.model.layers:
            # One Gram matrix for each input: k and v share q's, and up shares gate's.
            for linear in (block.self_attn.q_proj, block.self_attn.o_proj, block.mlp.gate_proj, block.mlp.down_proj):
                grams.append(torch.zeros(linear.in_features, linear.in_features))

                def add(_: Any, inputs: tuple[Tensor], gram: Tensor = grams[-1]) -> None:
                    x = inputs[0].flatten(0, 1)
                    gram.addmm_(x.T, x)

                linear.register_forward_pre_hook(add)
        for batch in ids.split(WINDOWS_PER_BATCH):
            model.model(batch, use_cache=False)
        return grams

    grams, cost = timed(gather)
    return {**cost, "quality": float(grams[-1].trace())}


def perplexity_of(model: Any) -> float:
    losses = [model(window, labels=window, use_cache=False).loss for window in windows("evaluation").split(1)]
    return float(torch.stack(losses).mean().exp())


def perplexity() -> Answer:
    model = load_model()
    value, cost = timed(lambda: perplexity_of(model))
    return {**cost, "quality": value}


@cache
def trained_model() -> tuple[Any, list[Tensor]]:
    model = load_model().requires_grad_(False)
    return model, [weight.requires_grad_() for weight in model.model.layers.parameters() if weight.dim() == 2]


def training() -> Answer:
    (model, weights), ids = trained_model(), windows("calibration")
    with torch.enable_grad():
        gradients, cost = timed(lambda: torch.autograd.grad(model(ids, labels=ids, use_cache=False).loss, weights))
    return {**cost, "quality": sum(float(gradient.square().sum()) for gradient in gradients) ** 0.5}


def compression() -> Answer:
    from datasets import Dataset
    from llmcompressor import oneshot
    from llmcompressor.modifiers.pruning import SparseGPTModifier
    from tokenizers import Tokenizer, models
    from transformers import PreTrainedTokenizerFast

    model, ids = load_model(), windows("calibration")
    # oneshot reads the config from disk, where a GGUF file has none, and takes its decoded weights for quantized.
    vars(model.config).pop("quantization_config", None)
    model.config.save_pretrained(JOB["scratch"])
    model.config.name_or_path = JOB["scratch"]
    data = Dataset.from_dict({"input_ids": ids.tolist(), "attention_mask": torch.ones_like(ids).tolist()})
    recipe = SparseGPTModifier(sparsity=0.5, mask_structure="2:4", targets=["Linear"], ignore=["re:.*lm_head"])
    # The data is tokenized already, but oneshot insists on a tokenizer.
    unused = PreTrainedTokenizerFast(tokenizer_object=Tokenizer(models.BPE()), eos_token="</s>")
    sizes = {"num_calibration_samples": len(ids), "max_seq_length": JOB["length"]}
    _, cost = timed(lambda: oneshot(model=model, processor=unused, dataset=data, recipe=recipe, **sizes))
    return {**cost, "quality": perplexity_of(model)}


def main() -> None:
    # The libraries log to standard output, which must carry the answers alone.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    os.chdir(JOB.get("scratch", "."))
    torch.set_num_threads(JOB["threads"])
    torch.set_grad_enabled(False)
    task = {task.__name__: task for task in (gemm, layer, calibration, perplexity, training, compression)}[JOB["kind"]]
    for _ in sys.stdin:
        print(json.dumps(task()), file=answers, flush=True)


main()

"""Writes small random models of every family, each with what Transformers computes for it.

    python architectures.py golden test/fixtures/architectures   # the committed files
    python architectures.py wide FOLDER                          # larger, and also as PyTorch files

A case is a folder: config.json and model.safetensors as Transformers saves them, short-config.json in the
spelling of Transformers 4 with defaults left out, model.gguf if GGUF can hold it, and expected.json.
"""

import base64
import json
import shutil
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from gguf_conversion import write_gguf
from transformers.pytorch_utils import Conv1D

Settings = dict[str, Any]
CAUSAL = "AutoModelForCausalLM"


def cases(width: int, length: int) -> dict[str, tuple[str, Settings, bool]]:
    """Each case's Auto class, its configuration, and whether it has a GGUF form."""
    head = width // 2
    sizes = dict(hidden_size=width, num_hidden_layers=2, num_attention_heads=2, intermediate_size=width + 8)
    text = dict(sizes, vocab_size=19, max_position_embeddings=4 * length)
    grouped = dict(text, num_attention_heads=4, num_key_value_heads=2, head_dim=head)
    llama = dict(grouped, model_type="llama", rope_theta=100.0, rms_norm_eps=1e-2)
    gemma = dict(grouped, model_type="gemma3_text", sliding_window=length // 3, sliding_window_pattern=2)
    gpt2 = dict(model_type="gpt2", n_embd=width, n_layer=2, n_head=2, n_positions=length, vocab_size=19)
    opt = dict(text, model_type="opt", ffn_dim=width + 4, max_position_embeddings=length)
    bert = dict(text, model_type="bert", max_position_embeddings=length)
    vit = dict(sizes, model_type="vit", image_size=8, patch_size=4)
    original = {"original_max_position_embeddings": 32}
    llama3 = dict(original, rope_type="llama3", factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0)
    yarn = dict(original, type="yarn", factor=4.0)
    sliding = dict(use_sliding_window=True, sliding_window=length // 2, max_window_layers=1)
    vision = dict(hidden_size=4, intermediate_size=4, num_hidden_layers=1, num_attention_heads=1, image_size=4, patch_size=2)

    def phi3(context: int) -> Settings:
        pairs = range(head * 3 // 8)
        factors = dict(short_factor=[1 + pair / 4 for pair in pairs], long_factor=[2.0 + pair for pair in pairs])
        scaling = dict(original_max_position_embeddings=context, rope_scaling=dict(factors, type="longrope"))
        return dict(text, **scaling, model_type="phi3", num_key_value_heads=1, partial_rotary_factor=0.75, pad_token_id=0)

    return {
        "llama": (CAUSAL, dict(text, model_type="llama"), True),
        "llama-linear-biased": (
            CAUSAL,
            dict(llama, rope_scaling={"type": "linear", "factor": 3.0}, attention_bias=True, mlp_bias=True),
            True,
        ),
        "llama-llama3-tied": (CAUSAL, dict(llama, rope_scaling=llama3, tie_word_embeddings=True), True),
        "llama-yarn": (CAUSAL, dict(llama, rope_scaling=yarn), True),
        "llama-dynamic-features": (
            "AutoModel",
            dict(llama, rope_scaling={"type": "dynamic", "factor": 2.0}, max_position_embeddings=8, hidden_act="quick_gelu"),
            False,
        ),
        "mistral": (CAUSAL, dict(grouped, model_type="mistral", sliding_window=length // 8), False),
        "qwen2": (CAUSAL, dict(text, model_type="qwen2", num_key_value_heads=1, rope_theta=1e3), True),
        "qwen2-sliding": (CAUSAL, dict(text, **sliding, model_type="qwen2", num_key_value_heads=2), False),
        "qwen3": (CAUSAL, dict(grouped, model_type="qwen3", rope_scaling=yarn, tie_word_embeddings=True), True),
        "gemma3": (
            CAUSAL,
            dict(gemma, query_pre_attn_scalar=head, rope_scaling={"rope_type": "linear", "factor": 8.0}, final_logit_softcapping=2.0),
            True,
        ),
        "gemma3-multimodal": (
            "AutoModelForImageTextToText",
            dict(
                model_type="gemma3",
                text_config=dict(gemma, query_pre_attn_scalar=5, rope_local_base_freq=50.0, rope_theta=500.0),
                vision_config=vision,
                mm_tokens_per_image=4,
            ),
            False,
        ),
        "phi3-short": (CAUSAL, phi3(length), True),
        "phi3-long-sliding": (CAUSAL, dict(phi3(length - 1), sliding_window=length // 2), True),
        "gpt2": (CAUSAL, gpt2, True),
        "gpt2-scaled-by-depth": (CAUSAL, dict(gpt2, n_inner=width, scale_attn_by_inverse_layer_idx=True), False),
        "opt": (CAUSAL, opt, False),
        "opt-projected": (CAUSAL, dict(opt, word_embed_proj_dim=6, do_layer_norm_before=False, enable_bias=False), False),
        "gpt-neox": (CAUSAL, dict(text, model_type="gpt_neox"), True),
        "gpt-neox-sequential": (
            CAUSAL,
            dict(text, model_type="gpt_neox", use_parallel_residual=False, rotary_pct=0.5, rotary_emb_base=50),
            True,
        ),
        "bert": ("AutoModel", bert, True),
        "bert-classifier": ("AutoModelForSequenceClassification", dict(bert, num_labels=3), False),
        "vit": ("AutoModel", dict(vit, image_size=[9, 12], patch_size=[4, 3], num_channels=2, qkv_bias=False), False),
        "vit-classifier": ("AutoModelForImageClassification", dict(vit, num_labels=5), False),
    }


def randomize(model: torch.nn.Module) -> None:
    """No norm is left at 1 and no bias at 0. Float16 holds every value exactly."""
    for name, parameter in model.named_parameters():
        values = torch.randn(parameter.shape)
        if parameter.ndim > 1:
            values *= 1.5 / parameter.shape[-1] ** 0.5
        else:
            values = 0.3 * values + (0.0 if name.endswith("bias") else 1.0)
        parameter.copy_(values.half())


def packed(tensor: torch.Tensor) -> Settings:
    return {"dims": list(tensor.shape), "float32": base64.b64encode(tensor.float().numpy().tobytes()).decode()}


def expected(model: transformers.PreTrainedModel, length: int) -> Settings:
    """The output for two random samples, and the sum of squares of each block layer's input."""
    config = model.config
    if config.model_type == "vit":
        sides = config.image_size if isinstance(config.image_size, list) else [config.image_size] * 2
        name, fed = "pixel_values", torch.randn(2, config.num_channels, *sides)
    else:
        name, fed = "input_ids", torch.randint(config.get_text_config().vocab_size, (2, length))
    energies: list[float] = []
    for path, module in model.named_modules():
        if isinstance(module, (torch.nn.Linear, Conv1D)) and any(part.isdigit() for part in path.split(".")):
            module.register_forward_pre_hook(lambda _, inputs: energies.append(inputs[0].square().sum().item()))
    result = model(**{name: fed})
    output = result.logits if "logits" in result else result.last_hidden_state
    return {"input": name, "fed": packed(fed), "output": packed(output), "energies": energies}


@torch.no_grad()
def write_case(folder: Path, auto: str, settings: Settings, length: int, gguf: bool, pytorch: bool) -> None:
    torch.manual_seed(0)
    folder.mkdir(parents=True)
    (folder / "config.json").write_text(json.dumps(settings))
    config = transformers.AutoConfig.from_pretrained(folder)
    model = getattr(transformers, auto).from_config(config, attn_implementation="eager").eval()
    randomize(model)
    (folder / "expected.json").write_text(json.dumps(expected(model, length)))
    if gguf:
        write_gguf(folder / "model.gguf", model)
    if pytorch:
        torch.save(model.state_dict(), folder / "pytorch_model.bin")
    model.half().save_pretrained(folder)
    (folder / "short-config.json").write_text(json.dumps(dict(settings, architectures=model.config.architectures)))
    (folder / "generation_config.json").unlink(missing_ok=True)


def main(size: str, out: Path) -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.set_num_threads(1)
    wide = size == "wide"
    for name in cases(16, 16):
        # Windows past 128 tokens are attended to in several runs.
        length = 300 if wide else 140 if name in ("llama", "mistral", "bert") else 20
        auto, settings, gguf = cases(64 if wide else 16, length)[name]
        shutil.rmtree(out / name, ignore_errors=True)
        write_case(out / name, auto, settings, length, gguf, pytorch=wide)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))

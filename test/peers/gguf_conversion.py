"""Writes a Transformers model as GGUF, without a tokenizer. Names and keys come from llama.cpp's gguf package."""

import math
from pathlib import Path

import gguf
import numpy as np
import transformers

ARCHITECTURES = {"gemma3_text": "gemma3", "gpt_neox": "gptneox"}


def converted(architecture: str, name: str, values: np.ndarray, heads: int, key_heads: int) -> np.ndarray:
    """A tensor's values in the layout that llama.cpp expects."""
    if architecture == "llama" and (".q_proj." in name or ".k_proj." in name):
        count = heads if ".q_proj." in name else key_heads
        return values.reshape(count, 2, -1, *values.shape[1:]).swapaxes(1, 2).reshape(values.shape)
    if architecture == "gptneox" and ".query_key_value." in name:
        return values.reshape(heads, 3, -1, *values.shape[1:]).swapaxes(0, 1).reshape(values.shape)
    if architecture == "gpt2" and ".c_" in name:
        return values.T
    if architecture == "gemma3" and name.endswith("norm.weight"):
        return values + 1
    return values


def add_rotary(writer: gguf.GGUFWriter, model: transformers.PreTrainedModel, head_size: int) -> None:
    rope = model.config.rope_parameters.get("full_attention", model.config.rope_parameters)
    size = int(head_size * rope.get("partial_rotary_factor", 1))
    writer.add_rope_freq_base(rope["rope_theta"])
    writer.add_rope_dimension_count(size)
    kind = rope["rope_type"]
    if kind in ("linear", "yarn"):
        writer.add_rope_scaling_type(gguf.RopeScalingType(kind))
        writer.add_rope_scaling_factor(rope["factor"])
    if kind in ("yarn", "longrope"):
        writer.add_rope_scaling_orig_ctx_len(rope["original_max_position_embeddings"])
    if kind == "llama3":
        plain = rope["rope_theta"] ** (-np.arange(0, size, 2) / size)
        writer.add_tensor("rope_freqs.weight", np.float32(plain / model.model.rotary_emb.inv_freq.numpy()))
    if kind == "longrope":
        original = rope["original_max_position_embeddings"]
        writer.add_rope_scaling_attn_factors(math.sqrt(1 + math.log(model.config.max_position_embeddings / original, original)))
        writer.add_tensor("rope_factors_long.weight", np.float32(rope["long_factor"]))
        writer.add_tensor("rope_factors_short.weight", np.float32(rope["short_factor"]))


def write_gguf(path: Path, model: transformers.PreTrainedModel) -> None:
    config = model.config
    architecture = ARCHITECTURES.get(config.model_type, config.model_type)
    heads = config.num_attention_heads
    key_heads = getattr(config, "num_key_value_heads", heads)
    head_size = getattr(config, "head_dim", config.hidden_size // heads)
    writer = gguf.GGUFWriter(path, architecture)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(getattr(config, "intermediate_size", 4 * config.hidden_size))
    writer.add_head_count(heads)
    if hasattr(config, "rms_norm_eps"):
        writer.add_head_count_kv(key_heads)
        writer.add_key_length(head_size)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    else:
        writer.add_layer_norm_eps(getattr(config, "layer_norm_eps", None) or config.layer_norm_epsilon)
    if getattr(config, "rope_parameters", None):
        add_rotary(writer, model, head_size)
    if architecture in ("gemma3", "phi3"):
        writer.add_sliding_window(config.sliding_window or 0)
    if architecture == "gemma3":
        writer.add_sliding_window_pattern(config.layer_types.index("full_attention") + 1)
        writer.add_final_logit_softcapping(config.final_logit_softcapping)
    if architecture == "gptneox":
        writer.add_parallel_residual(config.use_parallel_residual)
    if architecture == "bert":
        writer.add_causal_attention(False)

    known = next(key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == architecture)
    names = gguf.get_tensor_name_map(known, config.num_hidden_layers)
    for name, parameter in model.named_parameters():
        if name.startswith("pooler."):
            continue
        values = np.ascontiguousarray(converted(architecture, name, parameter.detach().numpy(), heads, key_heads))
        writer.add_tensor(names.get_name(name, (".weight", ".bias")), np.float16(values) if values.ndim > 1 else values)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()

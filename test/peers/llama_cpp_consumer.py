"""What llama.cpp computes for a GGUF file, through its C interface."""

import ctypes
import logging
from collections.abc import Iterator
from contextlib import contextmanager

import llama_cpp as llama
import numpy as np
from serve import serve

F32 = 0


@contextmanager
def loaded(path: str) -> Iterator[int]:
    model = llama.llama_model_load_from_file(path.encode(), llama.llama_model_default_params())
    if not model:
        raise ValueError(f"llama.cpp refuses {path}")
    try:
        yield model
    finally:
        llama.llama_model_free(model)


def logits_of(model: int, tokens: list[int]) -> np.ndarray:
    """[tokens, vocabulary], with keys and values kept as float32."""
    settings = llama.llama_context_default_params()
    settings.n_ctx = settings.n_batch = settings.n_ubatch = max(len(tokens), 256)
    settings.n_threads = settings.n_threads_batch = 1
    settings.type_k = settings.type_v = F32
    settings.flash_attn_type = llama.LLAMA_FLASH_ATTN_TYPE_DISABLED
    context = llama.llama_init_from_model(model, settings)
    batch = llama.llama_batch_init(len(tokens), 0, 1)
    try:
        batch.n_tokens = len(tokens)
        for index, token in enumerate(tokens):
            batch.token[index], batch.pos[index], batch.n_seq_id[index], batch.logits[index] = token, index, 1, 1
            batch.seq_id[index][0] = 0
        if not context or llama.llama_decode(context, batch) != 0:
            raise ValueError("llama.cpp could not run the model")
        size = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(model))
        return np.ctypeslib.as_array(llama.llama_get_logits(context), (len(tokens), size)).copy()
    finally:
        llama.llama_batch_free(batch)
        llama.llama_free(context)


def output(path: str, tokens: list[int]) -> list[float]:
    with loaded(path) as model:
        return logits_of(model, tokens).flatten().tolist()


def tokenize(path: str, text: str) -> list[int]:
    encoded = text.encode()
    tokens = (llama.llama_token * (len(encoded) + 8))()
    with loaded(path) as model:
        vocabulary = llama.llama_model_get_vocab(model)
        return tokens[: llama.llama_tokenize(vocabulary, encoded, len(encoded), tokens, len(tokens), True, True)]


def perplexity(path: str, tokens: list[int], length: int) -> float:
    """Over the length − 1 predictions of each consecutive window."""
    losses = []
    with loaded(path) as model:
        for start in range(0, len(tokens), length):
            window = tokens[start : start + length]
            logits = logits_of(model, window)[:-1]
            logits -= logits[np.arange(length - 1), window[1:]][:, None]
            losses.append(np.log(np.exp(logits).sum(1, dtype=np.float64)).mean())
    return float(np.exp(np.mean(losses)))


def quantize_q4_0(source: str, target: str) -> None:
    """As `llama-quantize --allow-requantize SOURCE TARGET Q4_0`."""
    settings = llama.llama_model_quantize_default_params()
    settings.ftype, settings.allow_requantize = llama.LLAMA_FTYPE_MOSTLY_Q4_0, True
    if llama.llama_model_quantize(source.encode(), target.encode(), ctypes.byref(settings)) != 0:
        raise ValueError(f"llama.cpp could not quantize {source}")


if __name__ == "__main__":
    logging.getLogger("llama-cpp-python").setLevel(logging.ERROR)
    llama.llama_backend_init()
    serve(output, tokenize, perplexity, quantize_q4_0)

"""Trains media/sample-model, and writes its held-out text and the perplexity that Transformers finds on it."""

import json
import math
from pathlib import Path

import torch
from stories import distinct_stories
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig, LlamaForCausalLM

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "media" / "sample-model"
SEED = 0
VOCABULARY = 1024
CONTEXT = 512
BOS, EOS = "<s>", "</s>"
STORIES, HELD_OUT = 6000, 60
STEPS, TOKENS_PER_STEP = 560, 2048
# Short windows are cheaper; the last steps teach the distant positions.
SHORT_WINDOW, SHORT_STEPS = 128, 360
# The share of windows from the calibration text. More of it and the model learns that text by heart.
PROSE_SHARE = 0.2


def train_tokenizer(texts: list[str]) -> Tokenizer:
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY, special_tokens=[BOS, EOS], initial_alphabet=alphabet, show_progress=False
    )
    tokenizer.train_from_iterator(texts, trainer)
    tokenizer.post_processor = processors.TemplateProcessing(single=f"{BOS} $A", special_tokens=[(BOS, 0)])
    return tokenizer


def draw_batch(stories: torch.Tensor, prose: torch.Tensor, length: int) -> torch.Tensor:
    windows = []
    for _ in range(TOKENS_PER_STEP // length):
        ids = prose if torch.rand(()) < PROSE_SHARE else stories
        start = int(torch.randint(len(ids) - length, ()))
        window = ids[start : start + length].clone()
        if torch.rand(()) < 0.1:
            window[0] = ids[0]  # BOS, which would otherwise hardly be seen
        windows.append(window)
    return torch.stack(windows)


def train_model(stories: torch.Tensor, prose: torch.Tensor) -> LlamaForCausalLM:
    config = LlamaConfig(
        vocab_size=VOCABULARY,
        hidden_size=128,
        intermediate_size=256,
        num_hidden_layers=4,
        num_attention_heads=4,
        num_key_value_heads=2,
        max_position_embeddings=CONTEXT,
        tie_word_embeddings=True,
        bos_token_id=0,
        eos_token_id=1,
    )
    model = LlamaForCausalLM(config)
    projections = [weight for name, weight in model.named_parameters() if "_proj" in name]
    others = [weight for name, weight in model.named_parameters() if "_proj" not in name]
    optimizers = [
        torch.optim.Muon(projections, lr=0.01, weight_decay=0.05),
        torch.optim.AdamW(others, lr=0.005, betas=(0.9, 0.95), weight_decay=0.0),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 20, 1, 2 * (1 - step / STEPS)))
        for optimizer in optimizers
    ]
    for step in range(STEPS):
        batch = draw_batch(stories, prose, SHORT_WINDOW if step < SHORT_STEPS else CONTEXT)
        loss = model(batch, labels=batch, use_cache=False).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimizer, schedule in zip(optimizers, schedules):
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
        if step % 40 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    return model


def measure(text: str) -> dict[str, object]:
    """Loads the saved folder as any user of Transformers would."""
    ids = AutoTokenizer.from_pretrained(FOLDER)(text, return_tensors="pt", verbose=False).input_ids[0]
    windows = ids[: len(ids) // CONTEXT * CONTEXT].view(-1, CONTEXT)
    with torch.no_grad():
        loss = AutoModelForCausalLM.from_pretrained(FOLDER)(windows, labels=windows).loss
    return {"tokens": len(ids), "windows": len(windows), "length": CONTEXT, "perplexity": math.exp(loss.item())}


def write_json(path: Path, value: object) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(SEED)
    prose = (ROOT / "media" / "calibration.txt").read_text(encoding="utf-8")
    stories = distinct_stories(HELD_OUT + STORIES, SEED)
    held_out, training = "\n\n".join(stories[:HELD_OUT]) + "\n", stories[HELD_OUT:]
    tokenizer = train_tokenizer([prose, *training[:100]])
    model = train_model(*(torch.tensor(tokenizer.encode(text).ids) for text in ("\n\n".join(training), prose)))

    model.save_pretrained(FOLDER)
    (FOLDER / "generation_config.json").unlink()
    tokenizer.save(str(FOLDER / "tokenizer.json"), pretty=False)
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": BOS, "eos_token": EOS}
    write_json(FOLDER / "tokenizer_config.json", settings)
    (ROOT / "media" / "sample-model-eval.txt").write_text(held_out, encoding="utf-8")
    figures = {"sample-model-eval.txt": measure(held_out), "calibration.txt": measure(prose)}
    write_json(ROOT / "test" / "fixtures" / "sample-model.json", figures)
    print(figures)


if __name__ == "__main__":
    main()

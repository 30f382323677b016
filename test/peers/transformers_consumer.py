"""What Transformers, with compressed-tensors and PEFT, computes for an exported folder."""

import json
from pathlib import Path

import peft
import torch
import transformers
from serve import serve


@torch.no_grad()
def output(path: str, tokens: list[int], dtype: str = "float32") -> list[float]:
    folder = Path(path)
    name = json.loads((folder / "config.json").read_text())["architectures"][0]
    model, report = getattr(transformers, name).from_pretrained(
        folder, dtype=dtype, attn_implementation="eager", output_loading_info=True
    )
    if any(report.values()):
        raise ValueError(report)
    if (folder / "adapter").exists():
        model = peft.PeftModel.from_pretrained(model, folder / "adapter")
    result = model.eval()(input_ids=torch.tensor([tokens]))
    return (result.logits if "logits" in result else result.last_hidden_state).flatten().tolist()


def tokenize(path: str, text: str) -> list[int]:
    return transformers.AutoTokenizer.from_pretrained(path).encode(text)


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.set_num_threads(1)
    serve(output, tokenize)

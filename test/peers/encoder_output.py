"""Writes what Transformers computes for the encoder in a folder: python encoder_output.py MODEL OUT_FOLDER"""

import json
import sys
from pathlib import Path

import torch
import transformers
from architectures import expected

torch.manual_seed(0)
with torch.no_grad():
    model = transformers.AutoModel.from_pretrained(sys.argv[1], dtype=torch.float32)
    (Path(sys.argv[2]) / "expected.json").write_text(json.dumps(expected(model, length=150)))

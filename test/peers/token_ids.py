"""Prints the ids that Tokenizers gives a text, and those of SentencePiece if the vocabulary has scores."""

import json
import sys
from pathlib import Path

import sentencepiece
from sentencepiece import sentencepiece_model_pb2
from tokenizers import Tokenizer

folder, text_path = Path(sys.argv[1]), Path(sys.argv[2])
text = text_path.read_text(encoding="utf-8")
tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
tokenizer.no_truncation()
tokenizer.no_padding()
ids = {"tokenizers": tokenizer.encode(text).ids}

if (folder / "pieces.json").exists():
    model = sentencepiece_model_pb2.ModelProto()
    model.trainer_spec.model_type = model.trainer_spec.BPE
    model.trainer_spec.byte_fallback = True
    model.normalizer_spec.add_dummy_prefix = False
    model.normalizer_spec.remove_extra_whitespaces = False
    for piece, score, kind in json.loads((folder / "pieces.json").read_text(encoding="utf-8")):
        # GGUF stores Gemma's runs of spaces as spaces, and its unknown token as a control token.
        model.pieces.add(piece=piece.replace(" ", "▁"), score=score, type=2 if piece == "<unk>" else kind)
    ids["sentencepiece"] = sentencepiece.SentencePieceProcessor(model_proto=model.SerializeToString()).encode(text)

print(json.dumps(ids))

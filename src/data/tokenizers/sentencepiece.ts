import { Root } from 'protobufjs/light';
import { InputError } from '../../base/errors';
import { readFile } from '../../base/text';
import { type TokenizerDefinition, TokenType } from './definition';
import { sentencePieceBpe } from './families';

interface ModelProto {
  readonly pieces: readonly { piece?: string; score?: number; type?: number }[];
  readonly trainer?: { modelType?: number; bosId?: number };
  readonly normalizer?: { name?: string; addDummyPrefix?: boolean; removeExtraWhitespaces?: boolean };
}

const BPE_MODEL = 2;

// The fields of sentencepiece_model.proto that decide how text is cut.
const MESSAGES = {
  Piece: {
    fields: { piece: { id: 1, type: 'string' }, score: { id: 2, type: 'float' }, type: { id: 3, type: 'int32' } },
  },
  Trainer: { fields: { modelType: { id: 3, type: 'int32' }, bosId: { id: 41, type: 'int32' } } },
  Normalizer: {
    fields: {
      name: { id: 1, type: 'string' },
      addDummyPrefix: { id: 3, type: 'bool' },
      removeExtraWhitespaces: { id: 4, type: 'bool' },
    },
  },
  Model: {
    fields: {
      pieces: { id: 1, type: 'Piece', rule: 'repeated' },
      trainer: { id: 2, type: 'Trainer' },
      normalizer: { id: 3, type: 'Normalizer' },
    },
  },
};

function decodeModel(path: string): ModelProto {
  const bytes = readFile(path);
  // Under proto2 a stored false or zero differs from an absent field.
  const nested = Object.fromEntries(
    Object.entries(MESSAGES).map(([name, type]) => [name, { ...type, edition: 'proto2' }]),
  );
  const type = Root.fromJSON({ nested }).lookupType('Model');
  try {
    return type.toObject(type.decode(bytes), { arrays: true }) as ModelProto;
  } catch {
    throw new InputError(`${path} is not a SentencePiece model. Put the model's tokenizer.json beside it.`);
  }
}

export function readSentencePiece(path: string): TokenizerDefinition {
  const { pieces, trainer, normalizer } = decodeModel(path);
  if (trainer?.modelType !== BPE_MODEL)
    throw new InputError(`${path} is not a SentencePiece BPE model. Put the model's tokenizer.json beside it.`);
  const bos = trainer.bosId ?? 1;
  const vocabulary = {
    tokens: pieces.map(({ piece }) => piece ?? ''),
    types: pieces.map(({ type }) => type ?? TokenType.normal),
    bos: bos in pieces ? bos : undefined,
  };
  const scores = pieces.map(({ score }) => score ?? 0);
  const spaces = { prefix: normalizer?.addDummyPrefix ?? true, collapse: normalizer?.removeExtraWhitespaces ?? true };
  const rule = normalizer?.name ?? 'identity';
  return {
    json: sentencePieceBpe(vocabulary, scores, spaces),
    warnings:
      rule === 'identity'
        ? []
        : [`The "${rule}" normalization of ${path} is not applied, so a few token ids may differ.`],
  };
}

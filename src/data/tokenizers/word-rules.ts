import type { WordRule } from './families';

const CONTRACTION = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;
const UPPER = String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;
const SPACES = String.raw`\s*[\r\n]+|\s+(?!\S)|\s+`;

function anyCaseWords(digits: string): string {
  return String.raw`${CONTRACTION}|${LEAD}\p{L}+|\p{N}${digits}| ?[^\s\p{L}\p{N}]+[\r\n]*|${SPACES}`;
}

function camelCaseWords(ending: string, digits: string): string {
  const words = `${LEAD}${UPPER}*${LOWER}+${ending}|${LEAD}${UPPER}+${LOWER}*${ending}`;
  return String.raw`${words}|\p{N}${digits}| ?[^\s\p{L}\p{N}]+[\r\n/]*|${SPACES}`;
}

export interface NamedRule extends WordRule {
  /** The values of `tokenizer.ggml.pre` that mean this rule, the usual one first. */
  readonly names: readonly string[];
  /** What holds when the file does not say whether a text starts with BOS. */
  readonly addsBos?: boolean;
}

export const WORD_RULES: readonly NamedRule[] = [
  { names: ['gpt-2', 'phi-2', 'roberta-bpe', 'jais', 'jina-v2-en', 'jina-v2-de', 'jina-v2-es', 'jina-v2-code'] },
  { names: ['olmo', 'mpt'], composes: true },
  {
    names: ['smollm', 'starcoder', 'refact', 'command-r', 'codeshell', 'exaone', 'minerva-7b'],
    before: { type: 'Digits', individual_digits: true },
  },
  {
    names: ['llama-bpe', 'llama3', 'llama-v3', 'falcon3', 'pixtral'],
    regex: anyCaseWords('{1,3}'),
    wholeWords: true,
    addsBos: true,
  },
  { names: ['dbrx', 'smaug-bpe'], regex: anyCaseWords('{1,3}') },
  { names: ['qwen2', 'deepseek-r1-qwen', 'megrez'], regex: anyCaseWords(''), composes: true },
  { names: ['stablelm2'], regex: anyCaseWords('') },
  { names: ['tekken'], regex: camelCaseWords('', ''), wholeWords: true, addsBos: true },
  { names: ['gpt-4o', 'llama4'], regex: camelCaseWords(`${CONTRACTION}?`, '{1,3}'), wholeWords: true },
];

export function wordRule(name: unknown): NamedRule | undefined {
  return WORD_RULES.find(({ names }) => names.some((known) => known === name));
}

import type { Checkpoint } from '../../formats/checkpoint';
import { bert } from './bert';
import type { Family } from './family';
import { gemma3 } from './gemma3';
import { gptNeox } from './gpt-neox';
import { gpt2 } from './gpt2';
import { llama } from './llama';
import { mistral } from './mistral';
import { opt } from './opt';
import { phi3 } from './phi3';
import { qwen2, qwen3 } from './qwen';
import { vit } from './vit';

const FAMILIES: readonly Family[] = [llama, mistral, qwen2, qwen3, gemma3, phi3, gpt2, opt, gptNeox, bert, vit];

export function architectureOf({ format, config }: Checkpoint): string | null {
  const name = config[format === 'gguf' ? 'general.architecture' : 'model_type'];
  return typeof name === 'string' ? name : null;
}

export function familyOf(checkpoint: Checkpoint): Family | undefined {
  const architecture = architectureOf(checkpoint);
  if (architecture === null) return undefined;
  return FAMILIES.find(({ gguf, modelTypes }) =>
    checkpoint.format === 'gguf' ? gguf?.architecture === architecture : modelTypes.includes(architecture),
  );
}

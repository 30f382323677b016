import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../base/errors';
import { isRecord, readText } from '../../base/text';
import type { Checkpoint } from '../../formats/checkpoint';
import { folderOf } from '../files';
import { readSettings, tokenText } from '../tokenizers/folder';
import { BoundedTemplate, TemplateTooCostly } from './template';

export interface Message {
  readonly role: string;
  readonly content: string;
}

/** Writes a conversation out as text. */
export type ChatWriter = (messages: readonly Message[]) => string;

const SHAREGPT_ROLES = new Map([
  ['human', 'user'],
  ['gpt', 'assistant'],
]);

function contentText(content: unknown): string {
  if (typeof content === 'string') return content;
  const parts = Array.isArray(content) ? content : [];
  return parts.flatMap((part) => (typeof part?.text === 'string' ? part.text : [])).join('\n');
}

/** A message in OpenAI's form, {role, content}, or in ShareGPT's, {from, value}. */
function asMessage(value: unknown): Message | undefined {
  if (!isRecord(value)) return undefined;
  const role = value.role ?? value.from;
  if (typeof role !== 'string' || !('content' in value || 'value' in value || 'tool_calls' in value)) return undefined;
  return { role: SHAREGPT_ROLES.get(role) ?? role, content: contentText(value.content ?? value.value) };
}

export function asConversation(value: unknown): Message[] | undefined {
  const messages = Array.isArray(value) ? value.map(asMessage) : [];
  return messages.length > 0 && messages.every((message) => message !== undefined) ? messages : undefined;
}

function templateOf(checkpoint: Checkpoint): { source: unknown; eos?: string } {
  const { config, format } = checkpoint;
  if (format === 'gguf') {
    const tokens = config['tokenizer.ggml.tokens'] as readonly string[] | undefined;
    return { source: config['tokenizer.chat_template'], eos: tokens?.[Number(config['tokenizer.ggml.eos_token_id'])] };
  }
  const { chat_template: listed, eos_token: eos } = readSettings(folderOf(checkpoint));
  const file = join(folderOf(checkpoint), 'chat_template.jinja');
  const named = Array.isArray(listed) ? listed.find((entry) => entry?.name === 'default')?.template : listed;
  return { source: existsSync(file) ? readText(file) : named, eos: tokenText(eos) };
}

/** Uses the model's chat template, and "role: content" lines where there is none or it refuses a conversation. */
export function chatWriter(checkpoint: Checkpoint, warn: (warning: string) => void): ChatWriter {
  let found: ReturnType<typeof templateOf> | undefined;
  let template: BoundedTemplate | undefined;
  return (messages) => {
    found ??= templateOf(checkpoint);
    try {
      if (typeof found.source === 'string') {
        template ??= new BoundedTemplate(found.source);
        // The text gets one BOS, at its start. Llama 3 prints today's date unless it is given one.
        return template.render({ messages, bos_token: '', eos_token: found.eos ?? '', date_string: '26 Jul 2024' });
      }
    } catch (error) {
      if (error instanceof TemplateTooCostly) found = { source: undefined };
      warn(`Some conversations are written as plain lines, because the chat template failed: ${messageOf(error)}`);
    }
    return messages.map(({ role, content }) => `${role}: ${content}`).join('\n');
  };
}

// A prompt continued by the dense and by the compressed model, and how far their predictions lie apart on both texts.

import { InputError } from '../../base/errors';
import { type Monitor, partOf } from '../../base/monitor';
import { loadTokenizer, type Tokenizer } from '../../data/tokenizer';
import { divergences, logSumExp } from '../../linalg/logits';
import { type Matrix, rowsOf } from '../../linalg/matrix';
import type { Model } from '../../models/model';
import { type Choice, type Continuations, MOST_NEW_TOKENS, type Token } from '../../protocol/compare';
import type { Cache } from '../cache';
import type { Subject } from '../evaluate';
import { generate, LanguageModel } from '../generate';
import { HeldWeights } from '../held-weights';

const MOST_PROMPT_TOKENS = 512;
const CHOICES = 5;
/** Scoring runs both models on both texts, so it waits for this many new tokens. */
const SCORE_EVERY = 16;
/** Logits are a vocabulary wide, so only this many rows are held at once. */
const SCORED_ROWS = 64;
/** A token's text depends on no more tokens before it than this. */
const DECODING_CONTEXT = 8;

/** What the token adds to the text of those before it. */
function textOf(tokenizer: Tokenizer, before: readonly Token[], id: number): string {
  const context = before.slice(-DECODING_CONTEXT).map((token) => token.id);
  const whole = (ids: number[]): string => tokenizer.decode(ids).replace(/\uFFFD+$/, '');
  return whole([...context, id]).slice(whole(context).length);
}

function likeliest(logits: Float32Array): number[] {
  const ids: number[] = [];
  for (let id = 0; id < logits.length; id++) {
    if (ids.length === CHOICES && logits[id] <= logits[ids[CHOICES - 1]]) continue;
    ids.push(id);
    ids.sort((a, b) => logits[b] - logits[a]).splice(CHOICES);
  }
  return ids;
}

function expectation(tokenizer: Tokenizer, logits: Matrix, before: readonly Token[], id: number): [number, Choice[]] {
  const [partition] = logSumExp(logits);
  const probabilityOf = (token: number): number => Math.exp(logits.data[token] - partition);
  const choices = likeliest(logits.data).map((token) => ({
    text: textOf(tokenizer, before, token),
    probability: probabilityOf(token),
  }));
  return [probabilityOf(id), choices];
}

/** Gives a prediction to each token of the text that lacks one. */
async function score(models: LanguageModel[], tokenizer: Tokenizer, text: Token[], monitor: Monitor): Promise<void> {
  const missing = [...text.keys()].filter((position) => position > 0 && !text[position].prediction);
  if (missing.length === 0) return;
  const window = text.slice(0, -1).map(({ id }) => id);
  const [denseAt, compressedAt] = [await models[0].read([window], monitor), await models[1].read([window], monitor)];
  for (let start = 0; start < missing.length; start += SCORED_ROWS) {
    monitor.progress(0);
    const positions = missing.slice(start, start + SCORED_ROWS);
    const places = positions.map((position) => [0, position - 1] as const);
    const both = [await denseAt(places), await compressedAt(places)];
    const kls = divergences(both[0], both[1]);
    for (const [row, position] of positions.entries()) {
      const [[p, denseChoices], [q, compressedChoices]] = both.map((logits) =>
        expectation(tokenizer, rowsOf(logits, row, row + 1), text.slice(0, position), text[position].id),
      );
      const kl = Math.max(0, kls[row]);
      text[position].prediction = { kl, probabilities: [p, q], choices: [denseChoices, compressedChoices] };
    }
  }
}

function endTokensOf({ checkpoint: { config } }: Model): unknown[] {
  return [config.eos_token_id, config['tokenizer.ggml.eos_token_id']].flat();
}

function checkedIds(subjects: Subject[], models: LanguageModel[], prompt: string): Int32Array {
  const [ids, otherIds = ids] = subjects.map(({ model }) => loadTokenizer(model.checkpoint).encode(prompt));
  if (ids.join() !== otherIds.join() || models.some(({ input }) => input.vocabulary !== models[0].input.vocabulary))
    throw new InputError('The two models have different tokenizers, so their predictions cannot be compared.');
  if (ids.length === 0) throw new InputError('Type a prompt to continue.');
  const most = Math.min(MOST_PROMPT_TOKENS, ...models.map(({ input }) => input.context));
  if (ids.length > most) throw new InputError(`The prompt has ${ids.length} tokens. Cut it to ${most}.`);
  return ids;
}

/** `subjects` are the dense model and, if there is one, the compressed one. */
export async function comparePrompt(
  cache: Cache,
  subjects: Subject[],
  { prompt, tokens: wanted }: { prompt: string; tokens: number },
  monitor: Monitor,
  onToken: (continuations: Continuations) => void,
): Promise<Continuations> {
  if (!Number.isInteger(wanted) || wanted < 1 || wanted > MOST_NEW_TOKENS)
    throw new InputError(`Ask for 1 to ${MOST_NEW_TOKENS} new tokens, not ${wanted}.`);
  const held = new HeldWeights(cache);
  const models = subjects.map(({ model, results }) => new LanguageModel(model, held.of(model, results)));
  const ids = checkedIds(subjects, models, prompt);
  const tokens = Math.min(wanted, ...models.map(({ input }) => input.context - ids.length + 1));
  if (tokens < wanted) monitor.warn(`The model's context ends after ${tokens} new tokens.`);
  const tokenizer = loadTokenizer(subjects[0].model.checkpoint);
  const ends = endTokensOf(subjects[0].model);
  const append = (text: Token[], id: number): number => text.push({ id, text: textOf(tokenizer, text, id) });
  const start: Token[] = [];
  for (const id of ids) append(start, id);
  const writers = models.map((language) => ({
    text: [...start],
    stream: generate(language, [ids], { tokens }, monitor),
    ended: false,
  }));
  const snapshot = (): Continuations => {
    const [dense, compressed] = writers.map(({ text }) => text.slice(start.length));
    return { prompt: start, dense, compressed };
  };
  for (let step = 1; writers.some(({ ended }) => !ended); step++) {
    for (const writer of writers.filter(({ ended }) => !ended)) {
      const [id]: number[] = (await writer.stream.next()).value;
      append(writer.text, id);
      writer.ended = step === tokens || ends.includes(id);
    }
    onToken(snapshot());
    if (models.length < 2 || (step % SCORE_EVERY !== 0 && !writers.every(({ ended }) => ended))) continue;
    const [dense, compressed] = writers.map(({ text }) => text);
    const scoring = partOf(monitor, 0, 0);
    await score(models, tokenizer, dense, scoring);
    // Up to where the texts part, their predictions are the same.
    for (let at = 0; at < dense.length && dense[at].id === compressed[at]?.id; at++) compressed[at] = dense[at];
    await score(models, tokenizer, compressed, scoring);
    onToken(snapshot());
  }
  return snapshot();
}

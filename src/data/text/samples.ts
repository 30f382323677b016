import { installedFile } from '../../base/installation';
import type { Checkpoint } from '../../formats/checkpoint';
import type { SampleRequest, Samples } from '../samples';
import { loadTokenizer } from '../tokenizer';
import { chatWriter } from './chat';
import { readDocuments } from './documents';
import { type TokenSpec, tokenWindows, windowLength } from './windows';

/** As in the WikiText protocol. */
const SEPARATOR = '\n\n';
/** Some two million tokens, or a few seconds of tokenizing. */
const AMPLE_CHARACTERS = 8_000_000;
const AMPLE_CHARACTERS_PER_TOKEN = 32;

/** Every k-th document of a data set that is far larger than calibration can use. */
function thinned(documents: readonly string[], tokens: number): readonly string[] {
  const characters = documents.reduce((sum, { length }) => sum + length, 0);
  const stride = Math.floor(characters / Math.max(AMPLE_CHARACTERS, tokens * AMPLE_CHARACTERS_PER_TOKEN));
  return stride > 1 && documents.length > 100 * stride ? documents.filter((_, row) => row % stride === 0) : documents;
}

export async function textSamples(checkpoint: Checkpoint, spec: TokenSpec, request: SampleRequest): Promise<Samples> {
  const length = windowLength(spec, request);
  const warnings = new Set<string>();
  const warn = (warning: string): void => void warnings.add(warning);
  const { path, purpose, count } = request;
  const reading = { ...(path === undefined ? {} : request), warn, chat: chatWriter(checkpoint, warn) };
  const documents = await readDocuments(path ?? installedFile('media', 'calibration.txt'), reading);
  const tokenizer = loadTokenizer(checkpoint);
  const ids =
    purpose === 'calibration'
      ? tokenizer.encode(thinned(documents, (count ?? 0) * length).join(SEPARATOR))
      : tokenizer.encode(documents.join(SEPARATOR), count && count * length);
  const samples = tokenWindows(ids, spec, request, path ?? 'The built-in text');
  return { ...samples, warnings: [...tokenizer.warnings, ...warnings, ...samples.warnings] };
}

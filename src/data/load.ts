import { InputError } from '../base/errors';
import { installedFile } from '../base/installation';
import type { InputSpec } from '../base/tensor';
import { readText } from '../base/text';
import type { Checkpoint } from '../formats/checkpoint';
import type { SampleRequest, Samples } from './samples';
import { checkWhole } from './selection';
import { loadTokenizer } from './tokenizer';
import { SHORTEST_WINDOW, type TokenSpec, tokenWindows, windowLength } from './windows';

function textSamples(checkpoint: Checkpoint, spec: TokenSpec, request: SampleRequest): Samples {
  const length = windowLength(spec, request);
  const text = readText(request.path ?? installedFile('media', 'calibration.txt'));
  const tokenizer = loadTokenizer(checkpoint);
  const needed = request.purpose === 'evaluation' && request.count ? request.count * length : undefined;
  const samples = tokenWindows(tokenizer.encode(text, needed), spec, request, request.path ?? 'The built-in text');
  return { ...samples, warnings: [...tokenizer.warnings, ...samples.warnings] };
}

/** Reads calibration or evaluation data in the form that a model takes. */
export async function loadSamples(checkpoint: Checkpoint, spec: InputSpec, request: SampleRequest): Promise<Samples> {
  checkWhole(request.count, 1, 'The number of samples');
  checkWhole(request.length, SHORTEST_WINDOW, 'The window length');
  if (spec.kind === 'tokens') return textSamples(checkpoint, spec, request);
  const inputs = spec.inputs.map(({ name }) => name).join(', ');
  throw new InputError(
    `This model does not read text. Provide a folder of PNG or JPEG images, or an .npz file with arrays named as its inputs (${inputs}).`,
  );
}

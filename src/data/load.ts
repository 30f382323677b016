import { InputError } from '../base/errors';
import type { InputSpec } from '../base/tensor';
import type { Checkpoint } from '../formats/checkpoint';
import { ARRAY_FILE, arraySamples, tokenArraySamples } from './arrays';
import { describeInput, type TensorSpec } from './feed';
import { statOf } from './files';
import { IMAGE_FILE, imagesInFolder, singleImage } from './images/folder';
import { imageLayout } from './images/preprocessing';
import { imageSamples } from './images/samples';
import type { SampleRequest, Samples } from './samples';
import { checkWhole } from './selection';
import { textSamples } from './text/samples';
import { SHORTEST_WINDOW } from './text/windows';

function tensorSamples(checkpoint: Checkpoint, spec: TensorSpec, request: SampleRequest): Samples {
  const { path, purpose } = request;
  const [input, ...others] = spec.inputs;
  if (!input) throw new InputError('This model has no inputs, so it cannot be calibrated or evaluated.');
  const takesImages = others.length === 0 && imageLayout(input) !== undefined;
  if (path !== undefined) {
    const isFolder = statOf(path).isDirectory();
    if (!isFolder && ARRAY_FILE.test(path)) return arraySamples(checkpoint, spec, request, path);
    if (takesImages && (isFolder || IMAGE_FILE.test(path)))
      return imageSamples(
        checkpoint,
        input,
        isFolder ? imagesInFolder(path, checkpoint, purpose) : singleImage(path),
        request,
      );
  }
  const problem = path === undefined ? 'The built-in text does not suit this model' : `This model cannot read ${path}`;
  const images = takesImages ? 'a folder of PNG or JPEG images, or ' : '';
  const option = purpose === 'calibration' ? '--calibration' : '--data';
  throw new InputError(
    `${problem}. Give ${option} ${images}an .npz file with an array for ${spec.inputs.map(describeInput).join(' and ')}.`,
  );
}

/** Reads calibration or evaluation data in the form that a model takes. */
export async function loadSamples(checkpoint: Checkpoint, spec: InputSpec, request: SampleRequest): Promise<Samples> {
  checkWhole(request.count, 1, 'The number of samples');
  checkWhole(request.length, SHORTEST_WINDOW, 'The window length');
  if (spec.kind === 'tensors') return tensorSamples(checkpoint, spec, request);
  if (request.path !== undefined && ARRAY_FILE.test(request.path))
    return tokenArraySamples(spec, request, request.path);
  return textSamples(checkpoint, spec, request);
}

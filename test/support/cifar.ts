// The shared CIFAR-10 images in two halves, so that ResNet-20 is calibrated on images that it is not evaluated on.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readArrays } from '../../src/formats/numpy/arrays';
import { npy, npz } from '../data/support';

const HALF = 1000;
const IMAGE = [32, 32, 3];

/** Writes both halves of `source` into `folder`, and gives them as a recipe names data. */
export function cifarHalves(source, folder) {
  const arrays = readArrays(source);
  const [evaluation, calibration] = ['evaluation', 'calibration'].map((name, half) => {
    const cut = (key, shape) => {
      const { data } = arrays.get(key);
      return npy(data.slice((half * data.length) / 2, ((half + 1) * data.length) / 2), [HALF, ...shape]);
    };
    const path = join(folder, `${name}.npz`);
    writeFileSync(path, npz({ images: cut('images', IMAGE), labels: cut('labels', []) }));
    return { path, imageMean: [0.485, 0.456, 0.406], imageStd: [0.229, 0.224, 0.225] };
  });
  return { evaluation, calibration };
}

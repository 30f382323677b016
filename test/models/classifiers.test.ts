import { expect, it } from 'vitest';
import { accuracy, CLASSIFIERS } from '../support/accuracy';
import { describeShared } from '../support/needs';

const SAMPLES = 200;

describeShared('ONNX classifiers on their first test images', () => {
  it.each(CLASSIFIERS)(
    '%s is within three standard errors of the reference accuracy',
    async (file, data, reference) => {
      const error = Math.sqrt((reference * (1 - reference)) / SAMPLES);
      expect(Math.abs((await accuracy(file, data(), SAMPLES)) - reference)).toBeLessThan(3 * error);
    },
  );
});

import { expect, it } from 'vitest';
import { accuracy, CLASSIFIERS } from '../support/accuracy';
import { describeShared } from '../support/needs';

describeShared('ONNX classifiers on their whole test data', () => {
  it.each(CLASSIFIERS)('%s has exactly the reference accuracy', async (file, data, reference) => {
    expect(await accuracy(file, data())).toBe(reference);
  });
});

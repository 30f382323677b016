import { describeShared, shared } from '../support/needs';
import { testMainJob } from './support/main-job';

describeShared('stories260K in the workbench', () => {
  testMainJob({
    checkpoint: shared('data', 'models', 'stories260K', 'stories260K.gguf'),
    inEditor: 'blk.0.ffn_down.weight',
    inTree: 'blk.1.attn_k.weight',
  });
});

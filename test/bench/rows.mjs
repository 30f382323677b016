// What the benchmark measures. A row has a task, and names a peer unless it is measured alone.

const KEY = { name: 'blk.5.attn_k.weight', rows: 192, cols: 576 };
const UP = { name: 'blk.11.ffn_up.weight', rows: 1536, cols: 576 };
const DOWN = { name: 'blk.20.ffn_down.weight', rows: 576, cols: 1536 };
const square = (size) => ({ rows: size, cols: size });

const TWO_OF_FOUR = { kind: 'n:m', keep: 2, of: 4 };
const sparse = (sparsity) => ({ kind: 'unstructured', sparsity });

const SPARSEGPT = { label: 'sparsegpt 2:4', method: 'sparsegpt', spec: { pattern: TWO_OF_FOUR } };
const armor = (blockSize, iterations) => ({
  label: `armor b=${blockSize}, ${iterations} iterations`,
  method: 'armor',
  spec: { pattern: TWO_OF_FOUR, options: { blockSize, iterations, learningRate: 1e-3 } },
});

const versus = (task, layer, peer = 'PyTorch') => ({ ...task, kind: 'layer', layer, peer });
const alone = (task, layer) => ({ ...task, kind: 'layer', layer });
const method = (label, spec) => ({ label, method: label.split(' ')[0], spec });
const model = (kind, windows, peer) => ({ label: kind, kind, windows, length: 512, peer });

export const DEFAULT_GROUPS = ['sparsegpt', 'armor', 'calibration'];

export const GROUPS = {
  sparsegpt: [KEY, UP, DOWN].map((layer) => versus(SPARSEGPT, layer)),
  armor: [KEY, UP, DOWN].map((layer) => versus(armor(16, 300), layer)),
  calibration: [model('calibration', 32, 'Transformers')],
  gptq: [versus(method('gptq 4 bits', { bits: 4 }), DOWN)],
  alps: [
    versus(method('alps 2:4', { pattern: TWO_OF_FOUR }), DOWN),
    versus(method('alps 50%', { pattern: sparse(0.5) }), DOWN),
  ],
  obc: [versus(method('obc 50%', { pattern: sparse(0.5), options: { damping: 0.01 } }), KEY)],
  'hassle-free': [
    versus(method('hassle-free 2:4 + rank 16', { pattern: TWO_OF_FOUR, rank: 16, options: { iterations: 80 } }), KEY),
  ],
  osscar: [versus(method('osscar 25%', { pattern: sparse(0.25), options: { groupsPerRound: 10 } }), DOWN)],
  'armor-gram': [KEY, UP, DOWN].map((layer) =>
    alone(method('armor b=16, loss=gram', { options: { loss: 'gram', blockSize: 16 } }), layer),
  ),
  compression: [{ ...model('compression', 32, 'llm-compressor'), label: 'whole model, sparsegpt 2:4' }],
  perplexity: [model('perplexity', 16, 'Transformers')],
  training: [{ ...model('training', 1, 'Transformers'), label: 'training step' }],
  limit: [SPARSEGPT, armor(128, 20)].map((task) => alone(task, square(4096))),
  avx2: [SPARSEGPT, armor(16, 300)].map((task) => ({ ...versus(task, DOWN, 'widest vectors'), simd: 'avx2' })),
  scaling: [
    ...[SPARSEGPT, armor(16, 50)].flatMap((task) => [576, 2048, 4096].map((size) => alone(task, square(size)))),
    ...[3, 30].map((windows) => model('calibration', windows)),
  ],
};

/** The operations that the algorithm itself needs, where they can be counted. */
export function flopsOf({ method: id, spec, layer }) {
  if (id === 'sparsegpt' || id === 'gptq') return (2 / 3) * layer.cols ** 3 + layer.rows * layer.cols ** 2;
  if (id !== 'armor' || spec.options.loss) return undefined;
  return 12 * layer.rows * layer.cols * spec.options.blockSize * spec.options.iterations;
}

/** The same row at a size that only shows whether it runs. */
export function shrunk(row) {
  if (row.kind !== 'layer') return { ...row, windows: 2, length: 32 };
  const { options } = row.spec;
  const fewer = options?.iterations ? { options: { ...options, iterations: 10 } } : {};
  return { ...row, label: `${row.label} (cut short)`, layer: square(128), spec: { ...row.spec, ...fewer } };
}

// What a tensor is, from its name and shape alone.
import type { TensorInfo } from '../formats/checkpoint';
import type { ModelTensor, Role } from './model';

const BLOCK = /(?:^|[./])(?:layers?|blocks?|blk|h)[._/](\d+)[./]/;
const EXPERTS = /exps|experts/;
const NOT_A_LAYER = /norm|^ln(?:_|\d|$)|bias|running_|scale|zero_point|inv_freq|mask$|_cached$|^a_log$/;
const OPTIMIZER_STATE = /^optim\w*\.|\.(?:exp_avg(?:_sq)?|momentum_buffer|square_avg)$/;
const HEAD = /(?:^|\.)(?:lm_head|embed_out|classifier|head|score|predictions\.decoder)$|^output$/;
const EMBEDDING = /emb(?:d|ed|_|$)|^(?:wte|wpe|shared|token_types)$|_token$/;

/** Matched against the end of a module's name; the first match wins. */
const PROJECTIONS: readonly (readonly [Role, RegExp])[] = [
  ['qkv', /(?:qkv|qkv_proj|query_key_value|c_attn|in_proj_weight|w_pack)$/],
  ['gateUp', /gate_up_proj$/],
  ['q', /(?:^|\.)(?:q|wq|q_proj|q_lin|to_q|attn_q|query)$/],
  ['k', /(?:^|\.)(?:k|wk|k_proj|k_lin|to_k|attn_k|key)$/],
  ['v', /(?:^|\.)(?:v|wv|v_proj|v_lin|to_v|attn_v|value)$/],
  ['o', /(?:o_proj|out_proj|out_lin|attn_output|(?:attn|attention)\.(?:o|wo|proj|c_proj|dense|output\.dense))$/],
  ['gate', /(?:gate_proj|ffn_gate|ffn_gate_exps)$/],
  ['up', /(?:up_proj|ffn_up|ffn_up_exps|mlp\.fc1|c_fc|dense_h_to_4h|intermediate\.dense)$/],
  ['down', /(?:down_proj|ffn_down|ffn_down_exps|mlp\.fc2|mlp\.c_proj|dense_4h_to_h|output\.dense)$/],
];

function product(sizes: readonly number[]): number {
  return sizes.reduce((total, size) => total * size, 1);
}

function guessRole({ name, shape, real }: TensorInfo): Role {
  const module = name.toLowerCase().replace(/[./](?:weight|kernel)$/, '');
  const last = module.slice(module.lastIndexOf('.') + 1);
  if (!real || shape.length < 2 || NOT_A_LAYER.test(last) || OPTIMIZER_STATE.test(module)) return 'other';
  if (HEAD.test(module)) return 'head';
  if (EMBEDDING.test(last)) return 'embedding';
  if (shape.length > 2 && !EXPERTS.test(module)) return 'conv';
  return PROJECTIONS.find(([, pattern]) => pattern.test(module))?.[0] ?? 'linear';
}

/** The tensor as a matrix. A convolution is unfolded; other leading dimensions, such as experts, are stacked rows. */
export function asLayout(
  info: TensorInfo,
  unfolded: boolean,
  transposed: boolean,
): Omit<ModelTensor, 'role' | 'compressible'> {
  const { shape } = info;
  const split = unfolded ? 1 : -1;
  const [outer, inner] = [product(shape.slice(0, split)), product(shape.slice(split))];
  const [rows, cols] = transposed ? [inner, outer] : [outer, inner];
  return { ...info, rows, cols, transposed, groups: 1, kernelSize: unfolded ? product(shape.slice(2)) : undefined };
}

/** True if the tensors are those of a GPT-2, whose fused attention weight is stored [in, 3 · in]. */
export function looksTransposed(tensors: readonly TensorInfo[]): boolean {
  return tensors.some(({ name, shape }) => name.endsWith('c_attn.weight') && shape[1] === 3 * shape[0]);
}

export function guessTensor(info: TensorInfo, conv1d: boolean): ModelTensor {
  const role = guessRole(info);
  const transposed = conv1d && info.shape.length === 2 && /\.c_(?:attn|proj|fc)\.weight$/.test(info.name);
  const layout = asLayout(info, role === 'conv', transposed);
  const block = BLOCK.exec(info.name)?.[1];
  const layer = !['embedding', 'head', 'other'].includes(role);
  return {
    ...layout,
    role,
    compressible: layer && info.decodable && layout.rows * layout.cols > 0,
    block: block === undefined ? undefined : Number(block),
  };
}

// Finds the tensors in what torch.save pickled, and names them as a state dict would.
import { InputError } from '../../base/errors';
import { MOST_DIMENSIONS, MOST_TENSORS } from '../checkpoint';
import type { Strided } from '../strides';
import { Call, Global, Persistent } from './pickle';

export interface Storage {
  /** The name of its bytes in the file. */
  readonly key: string;
  readonly dtype: string;
  /** In values. Only the oldest files have storages that are part of another. */
  readonly offset: number;
}

export interface PickledTensor extends Strided {
  readonly name: string;
  readonly storage: Storage;
}

const MOST_DEPTH = 64;
const MOST_VISITS = 5_000_000;
const MOST_NAME_LENGTH = 1024;

// biome-ignore format: a table
const DTYPES = new Map(Object.entries({
  DoubleStorage: 'F64', FloatStorage: 'F32', HalfStorage: 'F16', BFloat16Storage: 'BF16', LongStorage: 'I64',
  IntStorage: 'I32', ShortStorage: 'I16', CharStorage: 'I8', ByteStorage: 'U8', UntypedStorage: 'U8',
  BoolStorage: 'BOOL', ComplexFloatStorage: 'C64', QInt8Storage: 'I8', QUInt8Storage: 'U8', QInt32Storage: 'I32',
  float8_e4m3fn: 'F8_E4M3', float8_e5m2: 'F8_E5M2', float8_e4m3fnuz: 'F8_E4M3FNUZ', float8_e5m2fnuz: 'F8_E5M2FNUZ',
  float8_e8m0fnu: 'F8_E8M0', uint16: 'U16', uint32: 'U32', uint64: 'U64',
}));

/** Where training scripts put the weights, beside the optimizer's state. Left out of the tensors' names. */
const WEIGHT_KEYS = ['state_dict', 'model_state_dict', 'model_state', 'model', 'module', 'net', 'network'];
/** The attributes in which a pickled module keeps what its state dict names directly. */
const MODULE_KEYS = new Set<unknown>(['_parameters', '_buffers', '_modules']);

function dtypeOf(type: unknown): string {
  const name = type instanceof Global ? type.name.slice(type.name.lastIndexOf('.') + 1) : 'unknown';
  return DTYPES.get(name) ?? `torch.${name}`;
}

function isSize(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

function isSizes(value: unknown): value is number[] {
  return Array.isArray(value) && value.length <= MOST_DIMENSIONS && value.every(isSize);
}

/** Its id is ("storage", type, key, device, count), and in the legacy format also (key, offset, count) or None. */
export function storageOf(value: unknown): Storage | undefined {
  if (!(value instanceof Persistent) || !Array.isArray(value.id)) return undefined;
  const [kind, type, key, , , part] = value.id;
  const offset: unknown = Array.isArray(part) ? part[1] : 0;
  return kind === 'storage' && typeof key === 'string' && isSize(offset)
    ? { key, dtype: dtypeOf(type), offset }
    : undefined;
}

function tensorOf(name: string, { name: builder, args }: Call): PickledTensor | undefined {
  if (!/^torch\._utils\._rebuild_tensor(_v[23])?$/.test(builder)) return undefined;
  const [reference, offset, shape, strides] = args;
  const storage = storageOf(reference);
  if (!storage || !isSize(offset) || !isSizes(shape) || !isSizes(strides) || shape.length !== strides.length) {
    return undefined;
  }
  const dtype = builder.endsWith('v3') ? dtypeOf(args[6]) : storage.dtype;
  return { name, shape, strides, storage: { ...storage, dtype, offset: storage.offset + offset } };
}

/** The tensor that a parameter or a subclass of Tensor wraps. */
function wrappedBy({ name, args }: Call): unknown {
  if (name.startsWith('torch._utils._rebuild_parameter') || name === 'torch.nn.parameter.Parameter') return args[0];
  if (name.startsWith('torch._tensor._rebuild_from_type') && Array.isArray(args[2])) return new Call(args[0], args[2]);
  return undefined;
}

function childrenOf(value: unknown): [key: unknown, child: unknown][] {
  if (Array.isArray(value) || value instanceof Map) return [...value.entries()];
  if (!(value instanceof Call)) return [];
  // Python 2 passes a dictionary's items as a list of pairs.
  const listed = value.name === 'collections.OrderedDict' && Array.isArray(value.args[0]) ? value.args[0] : undefined;
  if (listed) return listed.map((pair) => (Array.isArray(pair) ? [pair[0], pair[1]] : [null, null]));
  return [value.items, value.elements, value.state].flatMap((part) => (part instanceof Call ? [] : childrenOf(part)));
}

/** Shortens "state_dict.fc.weight" to "fc.weight", unless two tensors would then have one name. */
function withoutWeightKey(tensors: PickledTensor[], root: unknown): PickledTensor[] {
  // A module's attribute named "model" is part of its tensors' names.
  const keys = new Set(root instanceof Call && !root.items ? [] : childrenOf(root).map(([key]) => key));
  const key = WEIGHT_KEYS.find((each) => keys.has(each) && tensors.some(({ name }) => name.startsWith(`${each}.`)));
  if (!key) return tensors;
  const short = tensors.map((tensor) =>
    tensor.name.startsWith(`${key}.`) ? { ...tensor, name: tensor.name.slice(key.length + 1) } : tensor,
  );
  return new Set(short.map(({ name }) => name)).size === short.length ? short : tensors;
}

/** `unread` names the tensors of kinds that we do not read, such as sparse and quantized ones. */
export function findTensors(root: unknown, source: string): { tensors: PickledTensor[]; unread: string[] } {
  const tensors: PickledTensor[] = [];
  const unread: string[] = [];
  const above = new Set<unknown>();
  // A pickle can refer to one value many times, so those that hold no tensor are searched once.
  const barren = new Set<unknown>();
  let visits = 0;
  const check = (what: string, count: number, most: number): void => {
    if (count > most) throw new InputError(`${source} is refused: it has more than ${most} ${what}.`);
  };
  const visit = (value: unknown, path: string): void => {
    check('nested values', ++visits, MOST_VISITS);
    if (typeof value !== 'object' || value === null || above.has(value) || barren.has(value)) return;
    const found = tensors.length + unread.length;
    check('levels of nesting', above.add(value).size, MOST_DEPTH);
    const wrapped = value instanceof Call ? wrappedBy(value) : undefined;
    if (wrapped) visit(wrapped, path);
    else if (value instanceof Call && value.name.startsWith('torch._utils._rebuild')) {
      check('characters in a name', path.length, MOST_NAME_LENGTH);
      const tensor = tensorOf(path || 'tensor', value);
      check('tensors', tensor ? tensors.push(tensor) : unread.push(path || 'tensor'), MOST_TENSORS);
    } else {
      for (const [key, child] of childrenOf(value)) {
        const part = typeof key === 'object' ? '?' : String(key).slice(0, MOST_NAME_LENGTH + 1);
        visit(child, MODULE_KEYS.has(key) ? path : path ? `${path}.${part}` : part);
      }
    }
    above.delete(value);
    if (tensors.length + unread.length === found) barren.add(value);
  };
  visit(root, '');
  return { tensors: withoutWeightKey(tensors, root), unread };
}

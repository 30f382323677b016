// Python's pickle format, protocols 0 to 5, read as data. Nothing is imported or called: a call becomes a record.
import { InputError } from '../../base/errors';

/** A checkpoint takes about 30 steps for each tensor. */
const MOST_STEPS = 10_000_000;
const MOST_MARKS = 1000;
const MOST_INTEGER_BYTES = 64;

/** A class or function, by its dotted name. */
export class Global {
  constructor(readonly name: string) {}
}

/** What calling `callee` would have made, and all that the pickle then put into it. */
export class Call {
  state: unknown;
  items?: Map<unknown, unknown>;
  elements?: unknown[];

  constructor(
    readonly callee: unknown,
    readonly args: readonly unknown[],
  ) {}

  get name(): string {
    return this.callee instanceof Global ? this.callee.name : '';
  }
}

/** A reference to something stored outside the pickle. */
export class Persistent {
  constructor(readonly id: unknown) {}
}

/** Lists, tuples and sets become arrays, and dictionaries become maps. */
class Machine {
  stack: unknown[] = [];
  readonly marks: unknown[][] = [];
  readonly memo = new Map<number, unknown>();
  readonly references: Persistent[] = [];

  constructor(
    private readonly bytes: Buffer,
    public position: number,
    private readonly source: string,
  ) {}

  fail(problem: string): never {
    throw new InputError(`${this.source} is cut short or damaged: its pickle ${problem}.`);
  }

  take(length: number): Buffer {
    if (length > this.bytes.length - this.position) this.fail('ends early');
    this.position += length;
    return this.bytes.subarray(this.position - length, this.position);
  }

  unsigned(width: 1 | 2 | 4 | 8): number {
    if (width === 1 && this.position < this.bytes.length) return this.bytes[this.position++];
    return width === 8 ? Number(this.take(8).readBigUInt64LE()) : this.take(width).readUIntLE(0, width);
  }

  counted(width: 1 | 4 | 8): Buffer {
    return this.take(this.unsigned(width));
  }

  line(): string {
    const end = this.bytes.indexOf(10, this.position);
    if (end < 0) this.fail('ends early');
    return this.take(end + 1 - this.position)
      .toString()
      .slice(0, -1);
  }

  integer(bytes: Buffer): number {
    if (bytes.length === 0) return 0;
    if (bytes.length > MOST_INTEGER_BYTES) return Number.NaN;
    return Number(BigInt.asIntN(bytes.length * 8, BigInt(`0x${Buffer.from(bytes).reverse().toString('hex')}`)));
  }

  push(value: unknown): void {
    this.stack.push(value);
  }

  pop(count: number): unknown[] {
    return this.stack.length < count ? this.fail('takes from an empty stack') : this.stack.splice(-count);
  }

  top(): unknown {
    return this.stack.length === 0 ? this.fail('takes from an empty stack') : this.stack.at(-1);
  }

  mark(): void {
    if (this.marks.push(this.stack) > MOST_MARKS) this.fail(`is nested more than ${MOST_MARKS} deep`);
    this.stack = [];
  }

  popMarked(): unknown[] {
    const values = this.stack;
    this.stack = this.marks.pop() ?? this.fail('closes a list that it never opened');
    return values;
  }

  recall(key: number): void {
    this.push(this.memo.has(key) ? this.memo.get(key) : this.fail('refers to a value that it never stored'));
  }

  refer(id: unknown): void {
    this.references.push(new Persistent(id));
    this.push(this.references.at(-1));
  }

  call([callee, args]: unknown[]): void {
    this.push(new Call(callee, Array.isArray(args) ? args : []));
  }

  append(values: unknown[]): void {
    const target = this.top();
    if (target instanceof Call) target.elements ??= [];
    const list = target instanceof Call ? target.elements : target;
    if (!Array.isArray(list)) this.fail('appends to something that is not a list');
    for (const value of values) list.push(value);
  }

  setItems(pairs: unknown[]): void {
    const target = this.top();
    if (target instanceof Call) target.items ??= new Map();
    const map = target instanceof Call ? target.items : target;
    if (!(map instanceof Map)) this.fail('sets an item of something that is not a dictionary');
    for (let index = 0; index + 1 < pairs.length; index += 2) map.set(pairs[index], pairs[index + 1]);
  }
}

/** By the opcode's character, with pickletools' names beside them. */
const OPCODES: Record<string, (m: Machine) => unknown> = {
  '\x80': (m) => m.take(1), // PROTO
  '\x95': (m) => m.take(8), // FRAME
  '(': (m) => m.mark(),
  '0': (m) => (m.stack.length > 0 ? m.pop(1) : m.popMarked()), // POP
  '1': (m) => m.popMarked(), // POP_MARK
  '2': (m) => m.push(m.top()), // DUP
  N: (m) => m.push(null),
  '\x88': (m) => m.push(true),
  '\x89': (m) => m.push(false),
  I: (m) => m.push(Number(m.line())), // INT
  L: (m) => m.push(Number.parseInt(m.line(), 10)), // LONG
  F: (m) => m.push(Number(m.line())), // FLOAT
  K: (m) => m.push(m.unsigned(1)), // BININT1
  M: (m) => m.push(m.unsigned(2)), // BININT2
  J: (m) => m.push(m.unsigned(4) | 0), // BININT
  '\x8a': (m) => m.push(m.integer(m.counted(1))), // LONG1
  '\x8b': (m) => m.push(m.integer(m.counted(4))), // LONG4
  G: (m) => m.push(m.take(8).readDoubleBE()), // BINFLOAT
  S: (m) => m.push(m.line().slice(1, -1)), // STRING
  V: (m) => m.push(m.line()), // UNICODE
  U: (m) => m.push(m.counted(1).toString()), // SHORT_BINSTRING
  T: (m) => m.push(m.counted(4).toString()), // BINSTRING
  '\x8c': (m) => m.push(m.counted(1).toString()), // SHORT_BINUNICODE
  X: (m) => m.push(m.counted(4).toString()), // BINUNICODE
  '\x8d': (m) => m.push(m.counted(8).toString()), // BINUNICODE8
  C: (m) => m.push(m.counted(1)), // SHORT_BINBYTES
  B: (m) => m.push(m.counted(4)), // BINBYTES
  '\x8e': (m) => m.push(m.counted(8)), // BINBYTES8
  '\x96': (m) => m.push(m.counted(8)), // BYTEARRAY8
  ')': (m) => m.push([]), // EMPTY_TUPLE
  ']': (m) => m.push([]), // EMPTY_LIST
  '\x8f': (m) => m.push([]), // EMPTY_SET
  '}': (m) => m.push(new Map()), // EMPTY_DICT
  '\x85': (m) => m.push(m.pop(1)), // TUPLE1
  '\x86': (m) => m.push(m.pop(2)), // TUPLE2
  '\x87': (m) => m.push(m.pop(3)), // TUPLE3
  t: (m) => m.push(m.popMarked()), // TUPLE
  l: (m) => m.push(m.popMarked()), // LIST
  '\x91': (m) => m.push(m.popMarked()), // FROZENSET
  // DICT
  d: (m) => {
    const pairs = m.popMarked();
    m.push(new Map());
    m.setItems(pairs);
  },
  a: (m) => m.append(m.pop(1)), // APPEND
  e: (m) => m.append(m.popMarked()), // APPENDS
  '\x90': (m) => m.append(m.popMarked()), // ADDITEMS
  s: (m) => m.setItems(m.pop(2)), // SETITEM
  u: (m) => m.setItems(m.popMarked()), // SETITEMS
  p: (m) => m.memo.set(Number(m.line()), m.top()), // PUT
  q: (m) => m.memo.set(m.unsigned(1), m.top()), // BINPUT
  r: (m) => m.memo.set(m.unsigned(4), m.top()), // LONG_BINPUT
  '\x94': (m) => m.memo.set(m.memo.size, m.top()), // MEMOIZE
  g: (m) => m.recall(Number(m.line())), // GET
  h: (m) => m.recall(m.unsigned(1)), // BINGET
  j: (m) => m.recall(m.unsigned(4)), // LONG_BINGET
  c: (m) => m.push(new Global(`${m.line()}.${m.line()}`)), // GLOBAL
  // STACK_GLOBAL
  '\x93': (m) => {
    const [module, name] = m.pop(2);
    if (typeof module !== 'string' || typeof name !== 'string') m.fail('names a class by something other than text');
    m.push(new Global(`${module}.${name}`));
  },
  R: (m) => m.call(m.pop(2)), // REDUCE
  '\x81': (m) => m.call(m.pop(2)), // NEWOBJ
  '\x92': (m) => m.call(m.pop(3)), // NEWOBJ_EX
  i: (m) => m.call([new Global(`${m.line()}.${m.line()}`), m.popMarked()]), // INST
  // OBJ
  o: (m) => {
    const [callee, ...args] = m.popMarked();
    m.call([callee, args]);
  },
  // BUILD
  b: (m) => {
    const [state] = m.pop(1);
    const target = m.top();
    if (target instanceof Call) target.state = state;
  },
  P: (m) => m.refer(m.line()), // PERSID
  Q: (m) => m.refer(m.pop(1)[0]), // BINPERSID
};

const BY_BYTE = Array.from({ length: 256 }, (_, byte) => OPCODES[String.fromCharCode(byte)]);
const STOP = '.'.charCodeAt(0);

export interface Pickle {
  /** It may hold cycles. */
  readonly value: unknown;
  readonly references: readonly Persistent[];
  /** The position after its last byte. */
  readonly end: number;
}

export function unpickle(bytes: Uint8Array, start: number, source: string): Pickle {
  const machine = new Machine(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length), start, source);
  for (let step = 0; step < MOST_STEPS; step++) {
    const opcode = machine.unsigned(1);
    if (opcode === STOP) return { value: machine.top(), references: machine.references, end: machine.position };
    (BY_BYTE[opcode] ?? machine.fail(`has the unknown instruction ${opcode}`))(machine);
  }
  throw new InputError(`${source} is refused: its pickle has more than ${MOST_STEPS} instructions.`);
}

// Calls every export of the addon with arguments of the right types, read from its source, but of arbitrary sizes and
// values. It runs as a process of its own, since a fault ends it. Prints {returned, thrown} for each export.
import { readdirSync, readFileSync, writeSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import fc from 'fast-check';
import { root } from '../../scripts/run.mjs';

const RUNS = Number(process.env.SPARSELENS_FUZZ_RUNS ?? 200);
const ARRAYS = { f32: Float32Array, f64: Float64Array, u8: Uint8Array, i32: Int32Array };
const SIZES = [0, 1, 1, 2, 3, 4, 8, 16, 32];
const EXTREMES = [-1, 255, 2 ** 16, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const [GUARD_BYTES, GUARD] = [256, Buffer.alloc(256, 0xa5)];

const camel = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
const fieldsOf = (text) => [...text.matchAll(/(\w+): ([\w<>]+)/g)].map(([, name, type]) => [camel(name), type]);

/** With each `export!` macro written out. */
function expanded(source) {
  const [, parameters, body] = /macro_rules! export \{\s*\(([^)]*)\) =>(.*?)\n\}/s.exec(source) ?? [];
  const names = parameters?.match(/\$\w+/g);
  const uses = [...source.matchAll(/^export!\((.*)\);/gm)].map(([, values]) =>
    body.replace(/\$\w+/g, (name) => values.split(', ')[names.indexOf(name)]),
  );
  return [source, ...uses].join('\n');
}

const source = readdirSync(join(root, 'native/src'), { recursive: true })
  .filter((name) => name.endsWith('.rs'))
  .map((name) => expanded(readFileSync(join(root, 'native/src', name), 'utf8').replace(/\/\/.*/g, '')))
  .join('\n');
const declared = (pattern) => [...source.matchAll(new RegExp(`#\\[napi.*\\s*(?:#.*\\s*)*pub ${pattern}`, 'g'))];
const functions = new Map(declared('fn (\\w+)\\(([^)]*)').map(([, name, text]) => [camel(name), fieldsOf(text)]));
const structs = new Map(declared('struct (\\w+) \\{([^}]*)').map(([, name, text]) => [name, fieldsOf(text)]));
const enums = new Map(declared('enum (\\w+) \\{([^}]*)').map(([, name, text]) => [name, text.match(/\w+/g)]));

const draws = fc.sample(fc.noBias(fc.nat(2 ** 30)), { seed: 20261220, numRuns: 65_537 });
let drawn = 0;
const pick = (list) => list[(draws[drawn % draws.length] + Math.floor(drawn++ / draws.length)) % list.length];
const seldom = () => pick([true, false, false, false, false]);

/** `sizes` is short, so that the shapes of a call often agree and it gets past the first check. */
function argument(type, sizes, buffers) {
  const [, wrapper, inner] = /^(\w+)<(.*)>$/.exec(type) ?? [];
  if (wrapper === 'Option') return pick([true, false]) ? argument(inner, sizes, buffers) : undefined;
  if (wrapper) {
    const [rows, cols] = [pick([1, ...sizes]), pick(sizes)];
    const buffer = Buffer.alloc(2 * GUARD_BYTES + rows * cols * ARRAYS[inner].BYTES_PER_ELEMENT, 0xa5);
    const values = seldom() ? [0, 1, Number.NaN, Infinity, ...sizes, ...EXTREMES] : pick([[0], [0, 1], [1, 2]]);
    const data = new ARRAYS[inner](buffer.buffer, GUARD_BYTES, rows * cols).fill(pick(values));
    for (let index = 0; index < data.length; index += 3) data[index] = pick(values);
    buffers.push(buffer);
    return { rows: seldom() && seldom() && seldom() ? rows + 1 : rows, cols, data };
  }
  if (structs.has(type))
    return Object.fromEntries(structs.get(type).map(([name, field]) => [name, argument(field, sizes, buffers)]));
  if (enums.has(type)) return pick(enums.get(type)).replace(/^./, (letter) => letter.toLowerCase());
  if (type === 'String') return pick(['F32', 'F16', 'BF16', 'I64', 'Q4_0', 'Q8_0', 'Q4_K', 'none']);
  if (type === 'bool') return pick([true, false]);
  if (type === 'f64') return pick([0, 0.5, 1, -1, Number.NaN, Infinity]);
  if (['u32', 'u8'].includes(type)) return pick(seldom() ? EXTREMES : [0, 1, 2, ...sizes]);
  throw new Error(`No values for the type ${type}.`);
}

const addon = createRequire(import.meta.url)(join(root, 'dist/sparselens.node'));
addon.silencePanics();
addon.setThreads(1);
const outcomes = {};
for (const name of Object.keys(addon).filter((key) => typeof addon[key] === 'function' && key !== 'setThreads')) {
  if (process.argv[2] && process.argv[2] !== name) continue;
  writeSync(2, `${name}\n`);
  outcomes[name] = { takesArrays: false, returned: 0, thrown: 0 };
  for (let run = 0; run < RUNS; run++) {
    const [n, m] = [pick(SIZES), pick(SIZES)];
    const buffers = [];
    const sizes = pick([[n], [n, m], [n, m, Math.min(n * m, 64)]]);
    const args = functions.get(name).map(([, type]) => argument(type, sizes, buffers));
    outcomes[name].takesArrays ||= buffers.length > 0;
    try {
      addon[name](...args);
      outcomes[name].returned++;
    } catch {
      outcomes[name].thrown++;
    }
    const guards = buffers.flatMap((buffer) => [buffer.subarray(0, GUARD_BYTES), buffer.subarray(-GUARD_BYTES)]);
    if (!guards.every((guard) => guard.equals(GUARD))) throw new Error(`${name} wrote outside an array.`);
  }
}
console.log(JSON.stringify(outcomes));

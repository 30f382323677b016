import type { Tensor, Tensors } from '../base/tensor';
import { threadCount } from '../linalg/addon';
import { encodeGraph, type Graph } from './graph';
import { createSession, type Session } from './session';

export interface GraphRun {
  /** Equal keys must mean equal graphs. */
  readonly key: string;
  /** Called only if no session has this key. Bytes are an ONNX model, whose inputs are given no rank. */
  graph(): Graph | Uint8Array;
  /** Called only for the inputs that the graph has. */
  feed(input: string, rank: number): Tensor;
  /** An estimate of the memory that the run takes, which its session then keeps. */
  readonly bytes: number;
}

interface Entry {
  readonly session: Session;
  readonly inputs: Graph['inputs'];
  bytes: number;
}

const ARENA_BUDGET = 768 * 2 ** 20;
// Each session also has a pool of threads. A training step on ResNet-20 goes through about 25.
const MOST_SESSIONS = 48;

async function load(graph: Graph | Uint8Array): Promise<Entry> {
  if (graph instanceof Uint8Array) {
    const session = await createSession(graph);
    return { session, inputs: new Map(session.inputNames.map((name) => [name, []])), bytes: 0 };
  }
  // Folding would store every slice of a constant, such as an attention mask, on its own. And where we write a
  // Transpose before a Gemm, that is the faster form.
  const without = ['ConstantFolding', 'GemmTransposeFusion'];
  return { session: await createSession(encodeGraph(graph), { without }), inputs: graph.inputs, bytes: 0 };
}

/** Runs graphs, one at a time, and keeps the sessions last used for as long as their arenas fit a budget. */
export class SessionCache {
  /** The least recently used comes first. */
  private readonly entries = new Map<string, Entry>();
  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly budget = ARENA_BUDGET) {}

  run(run: GraphRun): Promise<Record<string, Tensor>> {
    return this.inTurn(async () => {
      const { session, inputs } = await this.entryFor(run);
      const feeds: Tensors = Object.fromEntries([...inputs].map(([name, dims]) => [name, run.feed(name, dims.length)]));
      return session.run(feeds);
    });
  }

  release(): Promise<void> {
    return this.inTurn(() => this.evictWhile(() => true));
  }

  /** Keeps one caller from releasing the session that another is waiting on. */
  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.queue.then(work);
    this.queue = result.catch(() => undefined);
    return result;
  }

  private async entryFor(run: GraphRun): Promise<Entry> {
    const key = `${threadCount()} ${run.key}`;
    const entry = this.entries.get(key) ?? (await load(run.graph()));
    entry.bytes = Math.max(entry.bytes, run.bytes);
    this.entries.delete(key);
    await this.evictWhile(() => this.entries.size >= MOST_SESSIONS || this.heldBytes() + entry.bytes > this.budget);
    this.entries.set(key, entry);
    return entry;
  }

  private heldBytes(): number {
    return [...this.entries.values()].reduce((total, entry) => total + entry.bytes, 0);
  }

  private async evictWhile(crowded: () => boolean): Promise<void> {
    for (const [key, { session }] of this.entries) {
      if (!crowded()) return;
      this.entries.delete(key);
      await session.release();
    }
  }
}

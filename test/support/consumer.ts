// A Python process of test/peers that stays up for a whole test file, since its imports are slow.
import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { afterAll } from 'vitest';
import { PYTHON_ENV, python } from '../../scripts/python.mjs';
import { root } from './needs';

function consumer(script, ...packages) {
  const child = spawn(python(...packages), ['-B', join(root, 'test/peers', script)], {
    env: { ...PYTHON_ENV, TQDM_DISABLE: '1' },
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const replies = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  afterAll(() => void child.stdin.end());
  return async (...call) => {
    child.stdin.write(`${JSON.stringify(call)}\n`);
    const line = await replies.next();
    const { value, error } = line.done ? { error: `${script} has ended.` } : JSON.parse(line.value);
    if (error) throw new Error(error);
    return value;
  };
}

export const startTransformers = () => consumer('transformers_consumer.py');

/** The first use compiles llama.cpp, which needs CMake and a C++ compiler. */
export const startLlamaCpp = () => consumer('llama_cpp_consumer.py', 'llama-cpp-python==0.3.36');

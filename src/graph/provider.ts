// The execution provider that this thread's sessions use, with the CPU to fall back on.
import { messageOf } from '../base/errors';

const CPU = 'cpu';

let chosen = CPU;
let warn: (message: string) => void = () => {};

export function chooseProvider(name: string = CPU): void {
  chosen = name;
}

export function runsOnCpu(): boolean {
  return chosen === CPU;
}

export function onProviderFallback(listener: (message: string) => void): void {
  warn = listener;
}

/** Creates a session on the chosen provider. Once that has failed where the CPU succeeds, it is not tried again. */
export async function onChosenProvider<Session>(create: (providers: string[]) => Promise<Session>): Promise<Session> {
  if (chosen === CPU) return create([CPU]);
  try {
    return await create([chosen]);
  } catch (error) {
    const session = await create([CPU]);
    warn(
      `The execution provider ${chosen} is not available, so the model runs on the CPU. (${messageOf(error).split('\n')[0].trim()})`,
    );
    chosen = CPU;
    return session;
  }
}

// A chat template is a program from a stranger. The library's interpreter has no limits, so this one counts its work.
import { createContext, Script } from 'node:vm';
import { Environment, Interpreter, Template } from '@huggingface/jinja';

const MOST_SOURCE_CHARACTERS = 1_000_000;
/** As in Jinja's own sandbox. */
const MOST_RANGE = 100_000;
/** Steps are counted, not timed, so that the text does not depend on the machine. Each input adds to them. */
const FIRST_STEPS = 1_000_000;
const STEPS_PER_INPUT_CHARACTER = 100;
const CHARACTERS_PER_STEP = 256;
/** Beyond a few times the input. */
const MOST_VALUE_LENGTH = 1_000_000;
/** For a single step that does not end, such as printing a list that holds itself many times over. */
const MOST_MS = 10_000;

const CALL = new Script('work()');
const STRFTIME = new Template('{{ strftime_now(format) }}');

export class TemplateTooCostly extends Error {}

function range(...bounds: number[]): number[] {
  const [start, stop, step = 1] = bounds.length === 1 ? [0, bounds[0]] : bounds;
  const length = Math.ceil((stop - start) / step);
  if (!(length <= MOST_RANGE)) throw new TemplateTooCostly(`it asks for a range of more than ${MOST_RANGE}.`);
  return Array.from({ length }, (_, index) => start + index * step);
}

/** The library offers its own only together with the unlimited interpreter. */
const GLOBALS = {
  true: true,
  True: true,
  false: false,
  False: false,
  none: null,
  None: null,
  range,
  strftime_now: (format: string): string => STRFTIME.render({ format }),
  raise_exception(message: string): never {
    throw new Error(message);
  },
};

class CountingInterpreter extends Interpreter {
  constructor(
    environment: Environment,
    private readonly charge: (value: unknown) => void,
  ) {
    super(environment);
  }

  override evaluate(...args: Parameters<Interpreter['evaluate']>): ReturnType<Interpreter['evaluate']> {
    const result = super.evaluate(...args);
    this.charge(result.value);
    return result;
  }
}

/** Its work grows no faster than its input. Past that, it throws TemplateTooCostly. */
export class BoundedTemplate {
  private template?: Template;
  private stepsLeft = FIRST_STEPS;
  private readonly context = createContext();

  constructor(private readonly source: string) {}

  render(variables: Record<string, unknown>): string {
    if (this.source.length > MOST_SOURCE_CHARACTERS) throw new TemplateTooCostly('it is too long.');
    const size = JSON.stringify(variables).length;
    this.stepsLeft += STEPS_PER_INPUT_CHARACTER * size;
    const charge = (value: unknown): void => {
      const length = typeof value === 'string' || Array.isArray(value) ? value.length : 0;
      this.stepsLeft -= 1 + (Array.isArray(value) ? length : length / CHARACTERS_PER_STEP);
      if (length > MOST_VALUE_LENGTH + 4 * size) throw new TemplateTooCostly('it writes too much.');
      if (this.stepsLeft < 0) throw new TemplateTooCostly('it takes too many steps.');
    };
    const environment = new Environment();
    for (const [name, value] of Object.entries({ ...GLOBALS, ...variables })) environment.set(name, value);
    this.context.work = (): string => {
      this.template ??= new Template(this.source);
      return new CountingInterpreter(environment, charge).run(this.template.parsed).value as string;
    };
    try {
      return CALL.runInContext(this.context, { timeout: MOST_MS });
    } catch (error) {
      const timedOut = (error as NodeJS.ErrnoException).code === 'ERR_SCRIPT_EXECUTION_TIMEOUT';
      throw timedOut ? new TemplateTooCostly('it takes too long.') : error;
    }
  }
}

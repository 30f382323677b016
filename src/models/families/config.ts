import * as z from 'zod';
import { InputError } from '../../base/errors';

export type Values = Readonly<Record<string, unknown>>;

const POSITIVE = z.number().positive();

/** A model's settings, read with checks. A null is no value, as Python's None is. */
export class Config {
  /** `spellings` gives the checkpoint's own name for a key, for messages. */
  constructor(
    readonly values: Values,
    private readonly spellings: Readonly<Record<string, string>> = {},
  ) {}

  has(key: string): boolean {
    return (this.values[key] ?? undefined) !== undefined;
  }

  count(key: string, fallback?: number, most = 2 ** 31): number {
    return this.read(key, z.int().min(1).max(most), `a whole number from 1 to ${most}`, fallback);
  }

  optionalCount(key: string): number | undefined {
    return this.has(key) ? this.count(key) : undefined;
  }

  number(key: string, fallback?: number): number {
    return this.read(key, z.number().nonnegative(), 'a number that is not negative', fallback);
  }

  positive(key: string, fallback?: number): number {
    return this.read(key, POSITIVE, 'a positive number', fallback);
  }

  positives(key: string, length: number): number[] {
    return this.read(key, z.array(POSITIVE).length(length), `a list of ${length} positive numbers`);
  }

  flag(key: string, fallback = false): boolean {
    return this.read(key, z.boolean(), 'true or false', fallback);
  }

  /** The entry of `table` that the value names. */
  choice<T>(key: string, table: Readonly<Record<string, T>>, fallback?: string): T {
    const name = this.read(key, z.string(), 'a name', fallback);
    return Object.hasOwn(table, name) ? table[name] : this.refuse(key);
  }

  section(key: string): Values {
    return this.read(key, z.record(z.string(), z.unknown()), 'an object', {});
  }

  /** These settings with some replaced. */
  with(values: Values): Config {
    return new Config({ ...this.values, ...values }, this.spellings);
  }

  /** Refuses each of the features that is set to anything but the value given. */
  require(supported: Values): void {
    for (const [key, value] of Object.entries(supported))
      if (this.has(key) && this.values[key] !== value) this.refuse(key);
  }

  refuse(key: string): never {
    throw new InputError(`its configuration has ${this.show(key)}, which SparseLens does not implement.`);
  }

  read<T>(key: string, schema: z.ZodType<T>, expected: string, fallback?: T): T {
    if (!this.has(key)) {
      if (fallback !== undefined) return fallback;
      throw new InputError(`its configuration lacks ${this.spellings[key] ?? key}.`);
    }
    const parsed = schema.safeParse(this.values[key]);
    if (parsed.success) return parsed.data;
    throw new InputError(`its configuration has ${this.show(key)}, which should be ${expected}.`);
  }

  private show(key: string): string {
    const value = JSON.stringify(this.values[key]) ?? 'null';
    return `${this.spellings[key] ?? key} = ${value.length > 60 ? `${value.slice(0, 60)}…` : value}`;
  }
}

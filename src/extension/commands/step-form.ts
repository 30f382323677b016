// Asks for a method and its settings. Every question comes from what the method declares.
import * as vscode from 'vscode';
import { formatPercent } from '../../protocol/format';
import { type Step, stepSchema } from '../../protocol/recipe';
import type { MethodInfo, OptionInfo } from '../../protocol/reports';
import { askText, pick } from '../prompts';

type Answers = Omit<Step, 'methods'>;

interface Row extends vscode.QuickPickItem {
  /** Picking the row ends the form with these answers. */
  readonly answer?: Answers;
  /** Picking the row asks for one value and returns to the form. */
  edit?(): Promise<Answers | undefined>;
}

/** "2:4", "50%", "50" or "0.5". */
function parsePattern(text: string): Answers | undefined {
  if (/^\d+:\d+$/.test(text)) return { pattern: text, sparsity: undefined };
  const value = /^[\d.]+%?$/.test(text) ? Number.parseFloat(text) : Number.NaN;
  const sparsity = text.endsWith('%') || value >= 1 ? value / 100 : value;
  return sparsity < 1 ? { sparsity, pattern: undefined } : undefined;
}

function patternRow(text: string, { patterns }: MethodInfo): Row[] {
  const answer = parsePattern(text);
  if (!answer || !patterns.some((kind) => (kind === 'n:m') === (answer.pattern !== undefined))) return [];
  if (answer.pattern) return [{ label: text, description: `keep ${text.replace(':', ' of every ')} inputs`, answer }];
  const description = patterns.includes('unstructured') ? 'unstructured' : 'of the inputs';
  return [{ label: formatPercent(answer.sparsity ?? 0), description, answer }];
}

function mainRows({ method, earlier }: Offer, answers: Answers, typed: string): Row[] {
  const { pattern, bits } = method.settings;
  if (method.patterns.length > 0 && pattern !== undefined) {
    const offered = [
      typed,
      method.scope === 'model' && earlier,
      answers.pattern ?? answers.sparsity,
      pattern,
      '2:4',
      '50%',
      '60%',
      '70%',
      '4:8',
      '25%',
    ];
    const rows = offered.flatMap((text) => patternRow(String(text), method));
    return rows.filter((row, index) => rows.findIndex(({ label }) => label === row.label) === index);
  }
  if (bits === undefined) return [{ label: '$(play) Run', answer: {} }];
  return [...new Set([answers.bits ?? bits ?? 4, 4, 8, 3, 2, 5, 6, 7])].map((count) => ({
    label: `${count} bits`,
    answer: { bits: count },
  }));
}

/** Null if dismissed; undefined for the default. */
async function askValue(
  title: string,
  option: OptionInfo,
  present: unknown,
): Promise<string | number | boolean | undefined | null> {
  const choices = option.type === 'boolean' ? ['true', 'false'] : option.enum;
  const valid = option.type === 'integer' ? Number.isInteger : Number.isFinite;
  const flawOf = (value: string): string | undefined =>
    option.type === 'string' || valid(Number(value))
      ? undefined
      : `Enter a${option.type === 'integer' ? ' whole' : ''} number.`;
  const text = choices
    ? (
        await pick(
          choices.map((label) => ({ label })),
          { title, placeholder: option.description },
        )
      )?.label
    : await askText(
        { title, prompt: `${option.description} Leave it empty for the default.`, value: String(present ?? '') },
        flawOf,
      );
  if (text === undefined) return null;
  if (text.trim() === '') return undefined;
  return option.type === 'boolean' ? text === 'true' : option.type === 'string' ? text : Number(text);
}

function optionRows(method: MethodInfo, answers: Answers): Row[] {
  const row = (key: string, option: OptionInfo, present: unknown, set: (value: never) => Answers): Row => ({
    label: `$(gear) ${key}: ${present ?? option.default ?? 'not set'}`,
    description: option.description,
    async edit() {
      const value = await askValue(`${method.title}: ${key}`, option, present);
      return value === null ? undefined : set(value as never);
    },
  });
  const shared = (['bits', 'groupSize', 'rank'] as const)
    .filter((key) => key in method.settings && (key !== 'bits' || 'pattern' in method.settings))
    .map((key) => {
      const description = stepSchema.shape[key].description ?? '';
      return row(
        key,
        { type: 'integer', description, default: method.settings[key] ?? undefined },
        answers[key],
        (value) => ({ [key]: value }),
      );
    });
  const own = Object.entries(method.options).map(([key, option]) =>
    row(key, option, answers.options?.[key], (value) => {
      const { [key]: _replaced, ...others } = answers.options ?? {};
      return { options: value === undefined ? others : { ...others, [key]: value } };
    }),
  );
  return [...shared, ...own];
}

function pickRow(title: string, offer: Offer, answers: Answers): Promise<Row | undefined> {
  const { method } = offer;
  const options = [{ label: 'options', kind: vscode.QuickPickItemKind.Separator }, ...optionRows(method, answers)];
  const rowsFor = (typed: string): Row[] => {
    const rows = mainRows(offer, answers, typed);
    // "0.4" is offered as "40%", which the picker's own filter would hide.
    if (patternRow(typed, method).length > 0) rows[0] = { ...rows[0], alwaysShow: true };
    return [...rows, ...options];
  };
  const placeholder =
    method.patterns.length > 0 ? 'Pick a pattern or a sparsity, or type one, such as 3:8 or 65%' : 'Pick a setting';
  return pick(rowsFor, { title: `${title}: ${method.title}`, placeholder });
}

export interface Offer {
  readonly method: MethodInfo;
  /** What it would do to an earlier result. */
  readonly remark?: string;
  /** The structure of an earlier result, such as "2:4". A method that trains on from it offers that first. */
  readonly earlier?: string;
}

/** Remembers the last method for each `form`, and the last answers for each method. */
export async function askStep(
  form: string,
  title: string,
  offers: readonly Offer[],
  memory: vscode.Memento,
): Promise<Step | undefined> {
  const last = memory.get<string>(`method ${form}`);
  const items = offers
    .toSorted((a, b) => Number(b.method.id === last) - Number(a.method.id === last))
    .map(({ method, remark, earlier }) => ({
      label: method.title,
      description: [
        method.id,
        method.id === last && 'last used',
        method.scope === 'model' && 'runs the whole model',
        remark,
      ]
        .filter(Boolean)
        .join(' · '),
      detail: method.summary,
      method,
      earlier,
    }));
  const offer = await pick(items, { title, placeholder: 'Pick a method', matchOnDescription: true });
  if (!offer) return undefined;
  const { method } = offer;
  let answers = memory.get<Answers>(`answers ${method.id}`, {});
  for (let row = await pickRow(title, offer, answers); row; row = await pickRow(title, offer, answers)) {
    answers = { ...answers, ...(row.answer ?? (await row.edit?.())) };
    if (!row.answer) continue;
    void memory.update(`method ${form}`, method.id);
    void memory.update(`answers ${method.id}`, answers);
    return { methods: [method.id], ...answers };
  }
  return undefined;
}

// A base model that holds each result without its low-rank part, and a LoRA adapter that adds it.
import { jsonFile, type TensorEntry } from '../../formats/output';
import { safetensorsFile } from '../../formats/safetensors/write';
import type { Compressed, LowRank } from '../../methods/result';
import type { Model } from '../../models/model';
import type { Exporter, Plan } from './exporter';
import { denseEntries, hubFolder, hubOf, moduleOf, TORCH_METADATA, whyNoFolder, withoutQuantization } from './hub';
import { type ExportJob, laidOutBy, type OutputFolder } from './layout';
import { type Placement, reordered } from './placement';

function factorEntries({ results }: ExportJob, { name, source, rowOrder }: Placement, rank: number): TensorEntry[] {
  const factors = (): LowRank => results.get(source.name).lowRank as LowRank;
  const prefix = `base_model.model.${moduleOf(name)}`;
  return [
    { name: `${prefix}.lora_A.weight`, dtype: 'F32', shape: [rank, source.cols], data: () => factors().right.data },
    {
      name: `${prefix}.lora_B.weight`,
      dtype: 'F32',
      shape: [source.rows, rank],
      data: () => reordered(factors().left.data, rowOrder),
    },
  ];
}

/** PEFT scales by alpha / rank, so every alpha is its layer's rank. */
function adapterConfig(ranks: ReadonlyMap<Placement, number>, task: string | null): object {
  const [usual = 1] = ranks.values();
  const others = [...ranks].filter(([, rank]) => rank !== usual);
  const pattern = Object.fromEntries(
    others.map(([{ name }, rank]) => [moduleOf(name).replace(/[^\w]/g, '\\$&'), rank]),
  );
  return {
    peft_type: 'LORA',
    task_type: task,
    base_model_name_or_path: null,
    inference_mode: true,
    r: usual,
    lora_alpha: usual,
    rank_pattern: pattern,
    alpha_pattern: pattern,
    target_modules: [...ranks.keys()].map(({ name }) => moduleOf(name)),
    fan_in_fan_out: [...ranks.keys()].some(({ transposed }) => transposed),
  };
}

function layOut(job: ExportJob): OutputFolder {
  const { model, results } = job;
  const hub = hubOf(job);
  const ranks = new Map<Placement, number>();
  for (const placement of hub.placements.filter(({ source }) => results.names.has(source.name))) {
    const rank = results.get(placement.source.name).lowRank?.left.cols;
    if (rank) ranks.set(placement, rank);
  }
  const get = (name: string): Compressed => ({ ...results.get(name), lowRank: undefined });
  const base = { ...job, results: { names: results.names, get } };
  const task = /CausalLM|LMHead/.test(String(hub.config.architectures)) ? 'CAUSAL_LM' : null;
  const factors = [...ranks].flatMap(([placement, rank]) => factorEntries(job, placement, rank));
  return hubFolder(model, hub, withoutQuantization(model, hub.config), (placement) =>
    denseEntries(base, placement, hub),
  )
    .set('adapter/adapter_config.json', jsonFile(adapterConfig(ranks, task)))
    .set('adapter/adapter_model.safetensors', safetensorsFile(factors, TORCH_METADATA));
}

function refuse(model: Model, plan: Plan): string | undefined {
  const adapted = [...plan].filter(([, { parts }]) => parts.includes('lowRank')).map(([name]) => model.tensor(name));
  if (adapted.length === 0)
    return 'An adapter holds low-rank factors, and no layer has any. Use a method that takes a rank, or export as safetensors.';
  const unfit = adapted.find(
    ({ name, shape, role }) => shape.length !== 2 || role === 'embedding' || !name.endsWith('.weight'),
  );
  return unfit
    ? `${unfit.name} is not the weight of a linear layer, and only those get an adapter.`
    : whyNoFolder(model);
}

export const peft: Exporter = {
  id: 'peft',
  shrinks: true,
  title: 'Sparse base with a PEFT adapter',
  loadedBy: 'Transformers for the folder, then PEFT for its adapter subfolder',
  caveat:
    'The base stores its zeros too, so it is no smaller and no faster, and it needs the adapter to give the result.',
  extension: () => '',
  refuse,
  ...laidOutBy(layOut),
};

// An exporter lays out files whose sizes are known and whose bytes come on demand; sizing and writing follow from that.
import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type Monitor, silentMonitor } from '../../base/monitor';
import { type OutputFile, writeOutputFile } from '../../formats/output';
import { someOf } from '../../formats/stored';
import type { Compressed } from '../../methods/result';
import type { Model } from '../../models/model';
import { checkDisk } from '../room';
import type { Exporter, Results } from './exporter';

/** Files by their path in the folder. */
export type OutputFolder = Map<string, OutputFile>;

export interface ExportJob {
  readonly model: Model;
  readonly results: Results;
  /** Adds the tensor to one warning that is shared by all tensors with the same `sentence`. */
  note(sentence: string, tensor: string): void;
  warn(message: string): void;
}

function filesOf(output: OutputFile | OutputFolder): [string, OutputFile][] {
  return output instanceof Map ? [...output] : [['', output]];
}

function sizeOf(files: readonly [string, OutputFile][]): number {
  return files.reduce((sum, [, file]) => sum + file.bytes, 0);
}

function writeFiles(files: readonly [string, OutputFile][], path: string, monitor: Monitor): void {
  const total = sizeOf(files);
  checkDisk([{ path: dirname(path), bytes: total, what: 'the export' }]);
  let done = 0;
  function* reported(file: OutputFile): Generator<Uint8Array> {
    for (const chunk of file.chunks()) {
      monitor.progress(done / total, 'Writing');
      done += chunk.length;
      yield chunk;
    }
  }
  for (const [name, file] of files) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeOutputFile(join(path, name), { bytes: file.bytes, chunks: () => reported(file) });
  }
}

export function laidOutBy(layOut: (job: ExportJob) => OutputFile | OutputFolder): Pick<Exporter, 'bytes' | 'write'> {
  return {
    bytes: (model, results) =>
      sizeOf(filesOf(layOut({ model, results, note: silentMonitor.warn, warn: silentMonitor.warn }))),
    async write(model, results, path, monitor) {
      const notes = new Map<string, Set<string>>();
      const note: ExportJob['note'] = (sentence, tensor) => {
        notes.set(sentence, (notes.get(sentence) ?? new Set<string>()).add(tensor));
      };
      // Laying out may load every result, which takes long enough to want cancelling.
      let layingOut = true;
      const get = (name: string): Compressed => {
        if (layingOut) monitor.progress(0, 'Preparing the export');
        return results.get(name);
      };
      const output = layOut({
        model,
        results: { names: results.names, get },
        note,
        warn: (message) => monitor.warn(message),
      });
      layingOut = false;
      writeFiles(filesOf(output), path, monitor);
      for (const [sentence, tensors] of notes) monitor.warn(`${sentence}: ${someOf([...tensors])}.`);
    },
  };
}

// The config and tokenizer files inside a packed file.
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { explainFileError } from '../../base/errors';
import type { StoredTensor } from '../checkpoint';
import { writeOutputFile } from '../output';

const CARRIED =
  /^(\w+\/)?((\w+_)?config\.json|(tokenizer|special_tokens_map|added_tokens|vocab|merges|chat_template|modules)\.(json|model|txt|jinja)|(LICENSE|NOTICE)(\.txt|\.md)?)$/;

/** True for a file that a model needs or must keep. No such name leads out of a folder. */
export function isCarried(name: string): boolean {
  return CARRIED.test(name);
}

/** Tokenizers and exporters read a model's folder, so the files are put in a temporary one when it is first asked for. */
export class CarriedFolder {
  private made: string | undefined;

  constructor(private readonly files: ReadonlyMap<string, StoredTensor>) {}

  get path(): string | undefined {
    if (this.made !== undefined || this.files.size === 0) return this.made;
    try {
      this.made = mkdtempSync(join(tmpdir(), 'sparselens-packed-'));
      for (const [name, { file, offset, bytes }] of this.files) {
        mkdirSync(dirname(join(this.made, name)), { recursive: true });
        writeOutputFile(join(this.made, name), { bytes, chunks: () => file.chunks(offset, bytes) });
      }
      return this.made;
    } catch (error) {
      this.remove();
      throw explainFileError(error, 'write', tmpdir());
    }
  }

  remove(): void {
    if (this.made !== undefined) rmSync(this.made, { recursive: true, force: true });
    this.made = undefined;
  }
}

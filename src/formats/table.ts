import type { Checkpoint } from './checkpoint';
import { looksLikeGguf } from './gguf/header';
import { openGguf } from './gguf/read';
import { looksLikeLlama2c, openLlama2c } from './llama2c';
import { looksLikeNumpy, openNumpy } from './numpy/read';
import { looksLikeOnnx, openOnnx } from './onnx/read';
import { unpacked } from './packed/read';
import { looksLikePytorch, openPytorch } from './pytorch/read';
import { looksLikeSafetensors } from './safetensors/header';
import { openSafetensors } from './safetensors/read';

export interface Format {
  readonly title: string;
  /** In lower case. They decide only where no format recognizes the content. */
  readonly extensions: readonly string[];
  /** True if a file that begins with these bytes, at most 512, is surely of this format. */
  recognizes(head: Buffer): boolean;
  /** `path` is what the user named. `files` has one entry, or the shards that an index lists. */
  open(path: string, files: readonly string[]): Checkpoint | Promise<Checkpoint>;
}

/** In the order in which a folder's files are preferred. */
export const FORMATS: readonly Format[] = [
  {
    title: 'safetensors',
    extensions: ['.safetensors'],
    recognizes: looksLikeSafetensors,
    open: (path, files) => unpacked(openSafetensors(path, files)),
  },
  { title: 'GGUF', extensions: ['.gguf'], recognizes: looksLikeGguf, open: (path, [file]) => openGguf(path, file) },
  {
    title: 'PyTorch',
    extensions: ['.pt', '.pth', '.bin', '.th', '.ckpt'],
    recognizes: looksLikePytorch,
    open: openPytorch,
  },
  { title: 'ONNX', extensions: ['.onnx'], recognizes: looksLikeOnnx, open: (path, [file]) => openOnnx(path, file) },
  { title: 'NumPy', extensions: ['.npy', '.npz'], recognizes: looksLikeNumpy, open: openNumpy },
  { title: 'llama2.c', extensions: [], recognizes: looksLikeLlama2c, open: (path, [file]) => openLlama2c(path, file) },
];

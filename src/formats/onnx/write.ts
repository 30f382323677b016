import { InputError } from '../../base/errors';
import type { OutputFile } from '../output';
import { withTensors } from './edit';
import { EXTERNAL } from './external';
import { type ModelProto, piecesOfModel, type TensorProto } from './proto';
import { MOST_MODEL_BYTES } from './read';
import { payloadOf } from './values';
import { chunksOfPieces, type Pieces, sizeOfPieces } from './wire';
import { Wiring } from './wiring';

const MODEL_FILE = 'model.onnx';
const DATA_FILE = 'model.onnx.data';
/** Smaller tensors stay in the model's file, where shape inference needs some of them. */
export const LEAST_EXTERNAL_BYTES = 1024;
const PAGE_BYTES = 4096;

function fileOf(pieces: Pieces): OutputFile {
  return { bytes: sizeOfPieces(pieces), chunks: () => chunksOfPieces(pieces) };
}

/** One file that holds all the data. */
export function onnxFile(model: ModelProto): OutputFile {
  const file = fileOf(piecesOfModel(model));
  if (file.bytes > MOST_MODEL_BYTES) throw new InputError('The result is over 2 GiB, which one ONNX file cannot hold.');
  return file;
}

/** The model's file, and the file of its external data, by name. */
export function onnxFiles(model: ModelProto): Map<string, OutputFile> {
  const data: Pieces = [];
  const moved = new Map<string, TensorProto>();
  let offset = 0;
  for (const [name, tensor] of new Wiring(model.graph).tensors) {
    const payload = payloadOf(tensor);
    if (payload.bytes < LEAST_EXTERNAL_BYTES) continue;
    const entries = Object.entries({ location: DATA_FILE, offset, length: payload.bytes });
    const externalData = entries.map(([key, value]) => ({ key, value: String(value) }));
    moved.set(name, { name, dims: tensor.dims, dataType: tensor.dataType, dataLocation: EXTERNAL, externalData });
    // Whole pages, so that a runtime can map the file.
    const padding = (PAGE_BYTES - (payload.bytes % PAGE_BYTES)) % PAGE_BYTES;
    data.push(payload, new Uint8Array(padding));
    offset += payload.bytes + padding;
  }
  return new Map([
    [MODEL_FILE, onnxFile({ ...model, graph: withTensors(model.graph, moved) })],
    [DATA_FILE, fileOf(data)],
  ]);
}

import { parquetMetadataAsync, parquetReadObjects, parquetSchema } from 'hyparquet';
import { compressors } from 'hyparquet-compressors';
import { InputError, messageOf } from '../../base/errors';
import { InputFile } from '../../formats/input-file';
import { namedFields } from './fields';
import { MOST_TEXT_BYTES, tooMuchText } from './limit';

/** The rows of a Parquet file. Where the text's column is known by name, no other is read. */
export async function parquetRows(path: string, field: string | undefined): Promise<unknown[]> {
  const input = new InputFile(path);
  const file = {
    byteLength: input.size,
    slice: (start: number, end = input.size) => input.read(start, end - start).buffer as ArrayBuffer,
  };
  try {
    const metadata = await parquetMetadataAsync(file);
    const columns = namedFields(
      parquetSchema(metadata).children.map(({ element }) => element.name),
      field,
    );
    const bytes = metadata.row_groups
      .flatMap((group) => group.columns.flatMap((chunk) => chunk.meta_data ?? []))
      .filter((chunk) => columns?.includes(chunk.path_in_schema[0]) ?? true)
      .reduce((sum, chunk) => sum + Number(chunk.total_uncompressed_size), 0);
    if (Math.max(bytes, Number(metadata.num_rows) * 8) > MOST_TEXT_BYTES) throw tooMuchText(path);
    return await parquetReadObjects({ file, metadata, columns, compressors });
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new InputError(`${path} is not a readable Parquet file: ${messageOf(error)}.`);
  } finally {
    input.close();
  }
}

/** The user's file or request is at fault. The message names the cause and is shown as it is. */
export class InputError extends Error {
  override readonly name = 'InputError';
}

export class Cancelled extends Error {
  override readonly name = 'Cancelled';

  constructor() {
    super('Cancelled.');
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

const FILE_PROBLEMS: Record<string, string> = {
  ENOENT: 'no such file or folder',
  ENOTDIR: 'part of the path is not a folder',
  EISDIR: 'it is a folder',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EBUSY: 'another program has it open',
  ELOOP: 'its links form a loop',
  EROFS: 'the disk is read-only',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the file is larger than this system allows',
  ENAMETOOLONG: 'the name is too long',
};

/** Words a file system error for the user; any other error comes back unchanged. */
export function explainFileError(error: unknown, action: 'read' | 'write', path: string): unknown {
  const problem = FILE_PROBLEMS[(error as NodeJS.ErrnoException | undefined)?.code ?? ''];
  return problem ? new InputError(`Cannot ${action} ${path}: ${problem}.`) : error;
}

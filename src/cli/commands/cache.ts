import type { Command } from 'commander';
import { formatBytes } from '../../protocol/format';
import { withEngine } from '../engine';
import { addCacheFlags, addJsonFlag, type EngineFlags } from '../flags';
import { print, printable } from '../output';

export function addCache(program: Command): void {
  const command = program
    .command('cache')
    .description('Show the size of the cache, or shrink it to --cache-limit.')
    .option('--clear', 'Remove every entry. Other files in the folder stay.');
  addCacheFlags(addJsonFlag(command)).action(async (flags: EngineFlags & { clear?: boolean }) => {
    const bytes = flags.clear ? 0 : flags.cacheLimit;
    const size = await withEngine(flags, async (ask) => {
      const before = await ask('cacheSize', {});
      const after = bytes === undefined ? before : await ask('shrinkCache', { bytes });
      return { ...after, removedBytes: before.bytes - after.bytes };
    });
    const removed = bytes === undefined ? '' : `Removed ${formatBytes(size.removedBytes)}. `;
    const held = `${formatBytes(size.bytes)} in ${size.entries} ${size.entries === 1 ? 'entry' : 'entries'}`;
    print(
      flags,
      size,
      () => `${removed}${printable(size.folder)} holds ${held}; its limit is ${formatBytes(size.limitBytes)}.`,
    );
  });
}

// Builds the Rust addon and copies it to dist/sparselens.node.
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, renameSync } from 'node:fs';
import { join, resolve } from 'node:path';

const root = resolve(import.meta.dirname, '..');
const crate = join(root, 'native');
const cargo = spawnSync('cargo', ['build', '--release', '--locked'], { cwd: crate, stdio: 'inherit' });
if (cargo.error) console.error('cargo was not found. Install Rust (https://rustup.rs) and try again.');
if (cargo.status !== 0) process.exit(1);

const library = { win32: 'sparselens.dll', darwin: 'libsparselens.dylib' }[process.platform] ?? 'libsparselens.so';
const addon = join(root, 'dist', 'sparselens.node');
mkdirSync(join(root, 'dist'), { recursive: true });
// Writing over a library that a running process has mapped would crash that process.
copyFileSync(join(resolve(crate, process.env.CARGO_TARGET_DIR ?? 'target'), 'release', library), `${addon}.new`);
renameSync(`${addon}.new`, addon);

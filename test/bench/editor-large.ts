// An 8 GB checkpoint in the editor: its listing, its first pictures, its tiles while a solver runs, and the host's stalls.
import { closeSync, ftruncateSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { Random } from '../../src/base/random';
import { safetensorsFile } from '../../src/formats/safetensors/write';
import { EditorPage } from '../workbench/pages/editor';

const [WIDTH, INNER, KEYS, VOCABULARY, BLOCKS] = [4096, 14_336, 1024, 128_256, 16];
const DRAWN = [1, 2, 3].map((block) => `model.layers.${block}.mlp.down_proj.weight`);
const MOVES = 20;

/** Half of Llama 3 8B in BF16. Only the layers that are timed hold values; the rest of the file is a hole. */
function writeLarge(path) {
  const shapes = {
    'self_attn.q_proj': [WIDTH, WIDTH],
    'self_attn.k_proj': [KEYS, WIDTH],
    'self_attn.v_proj': [KEYS, WIDTH],
    'self_attn.o_proj': [WIDTH, WIDTH],
    'mlp.gate_proj': [INNER, WIDTH],
    'mlp.up_proj': [INNER, WIDTH],
    'mlp.down_proj': [WIDTH, INNER],
    input_layernorm: [WIDTH],
    post_attention_layernorm: [WIDTH],
  };
  const inBlock = (_, block) => Object.entries(shapes).map(([name, shape]) => [`layers.${block}.${name}`, shape]);
  const entries = [['embed_tokens', [VOCABULARY, WIDTH]], ...Array.from({ length: BLOCKS }, inBlock).flat()].map(
    ([name, shape]) => ({ name: `model.${name}.weight`, dtype: 'BF16', shape }),
  );
  const file = safetensorsFile(entries);
  const [header] = file.chunks();
  const fields = JSON.parse(header.subarray(8).toString());
  const random = new Random(1);
  const floats = new Float32Array(INNER * 65).map(() => 0.02 * random.normal());
  const values = Uint16Array.from(new Uint32Array(floats.buffer), (bits) => bits >>> 16);
  const descriptor = openSync(path, 'w');
  writeSync(descriptor, header);
  ftruncateSync(descriptor, file.bytes);
  for (const name of DRAWN) {
    for (let row = 0; row < WIDTH; row++) {
      const from = Math.floor(random.uniform() * INNER * 64);
      writeSync(
        descriptor,
        values,
        2 * from,
        2 * INNER,
        header.length + fields[name].data_offsets[0] + 2 * INNER * row,
      );
    }
  }
  closeSync(descriptor);
  return file.bytes;
}

/** In every new frame: notes when the editor's script arrived, and when it first listed a tensor. */
function noteTimes() {
  const { times } = Object.assign(window, { times: {} });
  const timer = setInterval(() => {
    if (document.querySelector('script[src$="editor.js"]')) times.started ??= Date.now();
    if (!document.querySelector('[data-testid=tensor-row]')) return;
    times.listed = Date.now();
    clearInterval(timer);
  }, 10);
}

/** In the editor's page: the time from a click on a layer's cell to its whole picture. */
function timePicture(tensor) {
  return new Promise((resolve) => {
    const started = performance.now();
    const drawn = `[data-testid=heatmap][data-tensor="${tensor}"][data-state=drawn]`;
    new MutationObserver(() => document.querySelector(drawn) && resolve(performance.now() - started)).observe(
      document.body,
      { attributes: true, subtree: true },
    );
    document.querySelector(`[data-testid=map-cell][data-tensor="${tensor}"]`).click();
  });
}

/** In the editor's page: moves the view, and gives the wait for each tile since the move or the tile before. */
function timeTiles(viewport) {
  return new Promise((resolve) => {
    const [heatmap, waits] = [document.querySelector('[data-testid=heatmap]'), []];
    let last = performance.now();
    const listening = new AbortController();
    const arrive = ({ data }) => {
      if (!data.result?.cells) return;
      waits.push(performance.now() - last);
      last = performance.now();
    };
    addEventListener('message', arrive, listening);
    new MutationObserver((_, observer) => {
      if (heatmap.dataset.state !== 'drawn') return;
      observer.disconnect();
      listening.abort();
      resolve(waits);
    }).observe(heatmap, { attributes: true });
    dispatchEvent(new MessageEvent('message', { data: { type: 'viewport', viewport } }));
  });
}

const quantile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(share * (values.length - 1))];

export async function benchLarge(workbench, { folder, stalls }) {
  const { page } = workbench;
  const bytes = writeLarge(join(folder, 'large.safetensors'));
  await page.addInitScript(noteTimes);
  await workbench.showView('Explorer');
  await page.getByRole('treeitem', { name: 'large.safetensors', exact: true }).hover();
  await page.mouse.down();
  const clicked = Date.now();
  await page.mouse.up();
  const editor = new EditorPage(await workbench.editorFrame());
  await editor.drawn();
  const { started, listed } = await editor.frame.evaluate(() => window.times);
  if (!listed) throw new Error('The time of the listing was not noted.');
  await page.locator('.tab.active').dblclick();

  const pictures = [];
  for (const tensor of DRAWN) pictures.push(await editor.frame.evaluate(timePicture, tensor));

  const solving = new EditorPage(await workbench.openFile('model.gguf'));
  await solving.command('compressModel').click();
  await workbench.pick(/^SparseGPT$/, 'sparsegpt');
  await workbench.pick(/^2:4$/);
  await solving.activity.getByText(/blk\./).waitFor();
  await page.locator('.tab', { hasText: 'large.safetensors' }).click();
  await editor.drawn();
  const [random, waits] = [new Random(2), []];
  for (let move = 0; move < MOVES; move++) {
    const [rows, cols] = [200, 320].map((side) => side * 2 ** (move % 4));
    const [top, left] = [WIDTH - rows, INNER - cols].map((room) => Math.floor(random.uniform() * room));
    waits.push(...(await editor.frame.evaluate(timeTiles, { tensor: DRAWN.at(-1), top, left, rows, cols })));
  }
  if (!(await solving.activity.evaluate((strip) => !strip.hidden))) throw new Error('The solver ended too early.');

  const late = readFileSync(stalls, 'utf8')
    .split('\n')
    .flatMap((line) => (line ? JSON.parse(line) : []))
    .filter(({ from }) => from >= clicked);
  const longest = (key) => Math.round(Math.max(0, ...late.map((stall) => stall[key])));
  const [median, most] = [0.5, 1].map((share) => Math.round(quantile(waits, share)));
  console.log(`| figure | ms | goal |
|---|--:|--:|
| ${(bytes / 1e9).toFixed(1)} GB, from the click to the listed tensors | ${listed - clicked} | 1,000 |
| of that, until VS Code has made the webview | ${started - clicked} | |
| first picture of 4,096 × 14,336, each of ${DRAWN.length} | ${pictures.map(Math.round).join(', ')} | 1,000 |
| wait for a tile while a solver runs: median, and longest of ${waits.length} | ${median}, ${most} | 100 |
| longest stall of the host's event loop | ${longest('late')} | 50 |
| most CPU time of the host's thread in one stall | ${longest('cpu')} | |
`);
}

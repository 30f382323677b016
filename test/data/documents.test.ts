import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { chatWriter } from '../../src/data/text/chat';
import { readDocuments } from '../../src/data/text/documents';
import { fixture, folderMaker, modelIn } from './support';

const folderWith = folderMaker();

async function readPath(path, options = {}, modelFiles = {}) {
  const warnings = [];
  const warn = (warning) => warnings.push(warning);
  const chat = chatWriter(modelIn(folderWith(modelFiles)), warn);
  return { documents: await readDocuments(path, { ...options, chat, warn }), warnings };
}
const read = (name, content, ...rest) => readPath(join(folderWith({ [name]: content }), name), ...rest);

describe('plain text', () => {
  const TEXT = 'A “café” costs €2.\n\nNext line\n';
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  const CP1252 = Buffer.from('A \x93caf\xe9\x94 costs \x802.\r\n\r\nNext line\r\n', 'latin1');

  test.each([
    ['a byte-order mark', `\ufeff${TEXT}`],
    ['CRLF', TEXT.replaceAll('\n', '\r\n')],
    ['CR', TEXT.replaceAll('\n', '\r')],
    ['UTF-16LE', utf16(`\ufeff${TEXT}`)],
    ['UTF-16BE', utf16(`\ufeff${TEXT}`).swap16()],
    ['unmarked UTF-16', utf16(TEXT)],
    ['a stray zero', `${TEXT}\0`],
    ['gzip', gzipSync(TEXT)],
    ['a named code page', CP1252, { encoding: 'cp1252' }],
    ['a mark that overrules --encoding', `\ufeff${TEXT}`, { encoding: 'cp1252' }],
  ])('with %s', async (_, content, options) => {
    expect(await read('a.txt', content, options)).toEqual({ documents: [TEXT], warnings: [] });
  });

  test.each([
    [Buffer.concat([Buffer.from('ok\n'), CP1252]), {}, /Line 2 of .* is not UTF-8 text.*--encoding windows-1252/],
    [TEXT, { encoding: 'klingon' }, /"klingon" is not a known encoding/],
    [Buffer.from('fffe000041000000', 'hex'), {}, /UTF-32/],
    [readFileSync(fixture('noise.png')), {}, /is a binary file/],
    [readFileSync(fixture('noise.png')), { encoding: 'cp1252' }, /is a binary file/],
    [Buffer.concat([Buffer.alloc(5000, 'a'), Buffer.alloc(6000)]), {}, /is a binary file/],
    [gzipSync(TEXT).subarray(0, 20), {}, /damaged gzip/],
  ])('is refused: %#', async (content, options, message) => {
    await expect(read('a.txt', content, options)).rejects.toThrow(message);
  });
});

test("a code page may go by Windows' name for it", async () => {
  expect((await read('a.txt', Buffer.from('938c8b9e', 'hex'), { encoding: 'CP932' })).documents).toEqual(['東京']);
});

describe('rows', () => {
  const ROWS = ['One, then "two".', 'Three; four'];
  const [A, B] = ROWS.map((row) => JSON.stringify(row));
  const QUOTED = '"One, then ""two""."';

  test.each([
    ['a.jsonl', `{"id":1,"text":${A}}\r\n\r\n\ufeff{"Text":${B}}\r\n`],
    ['a.json', `{"text":${A}}\n{"text":${B}}`],
    ['a.jsonl', `[\n{"text":${A}},\n{"text":${B}}\n]`],
    ['a.json.gz', gzipSync(`[${A},${B}]`)],
    ['a.json', `{"version":1,"data":[{"id":"a","body":${A}},{"id":"b","body":${B}},]}`],
    ['a.json', `{"text":[${A},${B}],"label":[0,1]}`],
    ['a.json', `{"text":{"0":${A},"1":${B}}}`],
    ['a.jsonl', `{"text":"no","a":{"b":${A}}}\n{"a":{"b":${B}}}`, { field: 'a.b' }],
    ['a.csv', `id,text\n1,${QUOTED}\n,\n\n2,Three; four\n`],
    ['a.csv', `id;text\n1;${QUOTED}\n2;"Three; four"`],
    ['a.csv', `sep=|\nid|text\n1|${QUOTED}\n2|Three; four`],
    ['a.csv', `My export,,\n\nid, Text ,label\n1, ${QUOTED} ,x\n2,Three; four,y`],
    ['a.csv', `id,sentence,label\n1,${QUOTED},pos\n2,Three; four,neg`],
    ['a.csv', `text\n${ROWS.join('\n')}`],
    ['a.csv', `1,${QUOTED}\n2,Three; four`],
    ['a.csv', `${QUOTED}\nThree; four`],
    ['a.tsv', `note\tbody\n"open quote\t${ROWS[0]}\nsome words\t${ROWS[1]}`, { field: 'body' }],
  ])('%s: %#', async (name, content, options) => {
    expect(await read(name, content, options)).toEqual({ documents: ROWS, warnings: [] });
  });

  test('several fields make one document', async () => {
    const { documents } = await read('a.jsonl', '{"q":"Why so?","note":"","a":"Just so."}', { field: 'q,note,a' });
    expect(documents).toEqual(['Why so?\nJust so.']);
  });

  test.each([
    ['a.jsonl', '{"text":"a"}\n\n{"text":"b', {}, /not valid JSON.* on line 3/],
    ['a.jsonl', '{"q":"Why so?","a":"Just so."}', {}, /--field. Its fields are "q", "a"/],
    ['a.jsonl', '{"body":"a"}', { field: 'bdy' }, /no field "bdy". Did you mean "body"/],
    ['a.jsonl', '{"text":1}', {}, /no row with text in "text"/],
    ['a.json', '{"train":["a"],"test":["b"]}', {}, /several lists \(train, test\)/],
    ['a.csv', 'id,text\n1,One, two\n2,Three', {}, /"1,One,two" has more cells/],
    ['a.csv', 'id,text\n1,"One\n2,Two', {}, /not a valid table. Quote Not Closed/],
    ['a.csv', '', {}, /no row with text/],
    ['a.parquet', 'not Parquet at all', {}, /not a readable Parquet file/],
  ])('%s is refused: %#', async (name, content, options, message) => {
    await expect(read(name, content, options)).rejects.toThrow(message);
  });

  test.each(['snappy', 'zstd'])('Parquet with %s keeps empty texts and skips nulls', async (compression) => {
    const path = fixture(`${compression}.parquet`);
    expect(await readPath(path)).toEqual({
      documents: ['First row, café.', '', 'Last row.'],
      warnings: [expect.stringContaining('Skipped 1 row')],
    });
    expect((await readPath(path, { field: 'dialogue' })).documents[3]).toBe('user: Question 3');
  });
});

describe('chat', () => {
  const OPENAI = {
    messages: [
      { role: 'user', content: [{ type: 'text', text: 'Hi' }] },
      { role: 'assistant', content: 'Yes?' },
    ],
  };
  const SHAREGPT = {
    conversations: [
      { from: 'human', value: 'Hi' },
      { from: 'gpt', value: 'Yes?' },
    ],
  };
  const TEMPLATE = '{{ bos_token }}{% for m in messages %}[{{ m.role }}]{{ m.content }}{{ eos_token }}{% endfor %}';
  const settings = (template) => ({ 'tokenizer_config.json': { chat_template: template, eos_token: '</s>' } });

  test.each([
    [OPENAI, {}, 'user: Hi\nassistant: Yes?'],
    [OPENAI.messages, settings(TEMPLATE), '[user]Hi</s>[assistant]Yes?</s>'],
    [SHAREGPT, { ...settings(), 'chat_template.jinja': TEMPLATE }, '[user]Hi</s>[assistant]Yes?</s>'],
  ])('is written with the template, if there is one: %#', async (row, model, text) => {
    expect(await read('a.json', row, {}, model)).toEqual({ documents: [text], warnings: [] });
  });

  test.each([
    ['{{ range(1000000000000) }}', 'a range of more than'],
    ['{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}', 'too many steps'],
    ['{% set n = namespace(s="a") %}{% for a in range(99) %}{% set n.s = n.s + n.s %}{% endfor %}', 'writes too much'],
    ['{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}', 'failed'],
  ])('a template without end is given up: %s', async (template, cause) => {
    expect(await read('a.json', OPENAI, {}, settings(template))).toEqual({
      documents: ['user: Hi\nassistant: Yes?'],
      warnings: [expect.stringContaining(cause)],
    });
  });

  test("a template has Jinja's own names", async () => {
    const template =
      '{{ range(3)|join }} {{ range(5, 0, -2)|join }} {{ none is none and True }} {{ strftime_now("x") }}';
    const { documents } = await read('a.json', OPENAI, {}, settings(template));
    expect(documents[0].toLowerCase()).toBe('012 531 true x');
  });

  test('a template that refuses gives plain lines and a warning', async () => {
    expect(await read('a.json', OPENAI, {}, settings('{{ raise_exception("No system role") }}'))).toEqual({
      documents: ['user: Hi\nassistant: Yes?'],
      warnings: [expect.stringContaining('No system role')],
    });
  });
});

test('a folder is read in the order of its names, without hidden and binary files', async () => {
  const files = {
    'b.md': 'two',
    'a/z.jsonl': '{"text":"one"}',
    '.git/HEAD': 'ref',
    'c.png': readFileSync(fixture('noise.png')),
  };
  expect(await readPath(folderWith(files))).toEqual({
    documents: ['one', 'two'],
    warnings: [expect.stringContaining('Skipped 1 binary file')],
  });
  await expect(readPath(folderWith({}))).rejects.toThrow('holds no text files');
});

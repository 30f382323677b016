// A Redis of the caller's own on loopback, and command lines that run in the background.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { root } from '../../scripts/run.mjs';
import { until } from './processes.mjs';

const running = new Set();

function start(command, args, env = {}) {
  const child = spawn(command, args.map(String), { env: { ...process.env, ...env } });
  const started = {
    pid: child.pid,
    stdout: '',
    stderr: '',
    /** Gives the exit status. */
    ended: once(child, 'close').then(([status]) => running.delete(started) && status),
    stop(signal = 'SIGTERM') {
      child.kill(signal);
      return started.ended;
    },
    async printed(text) {
      const output = () => started.stdout + started.stderr;
      await until(() => output().includes(text) || !running.has(started));
      if (!output().includes(text)) throw new Error(`${command} ended: ${output()}`);
      return started;
    },
  };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].on('data', (chunk) => {
      started[stream] += chunk;
    });
  }
  running.add(started);
  return started;
}

export const stopAll = () => Promise.all([...running].map((started) => started.stop('SIGKILL')));

export const startCommand = (args, env) => start(process.execPath, [join(root, 'dist', 'cli.js'), ...args], env);

export const startWorker = (queue, shared, flags = [], env = {}) =>
  startCommand(['worker', '--queue', queue, '--shared', shared, ...flags], env).printed('Waiting for jobs');

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((closed) => server.close(closed));
  return port;
}

/** Keeps its files in a new folder inside `folder`. With `tls`, the flags must name a certificate. */
export async function startRedis(folder, flags = [], tls = false) {
  const port = await freePort();
  const ports = tls ? ['--port', 0, '--tls-port', port] : ['--port', port];
  const args = [...ports, '--bind', '127.0.0.1', '--save', '', '--dir', mkdtempSync(join(folder, 'redis-')), ...flags];
  let server;
  const redis = {
    url: `${tls ? 'rediss' : 'redis'}://127.0.0.1:${port}`,
    async start() {
      server = await start('redis-server', args).printed('Ready to accept connections');
      return redis;
    },
    kill: () => server.stop('SIGKILL'),
  };
  return redis.start();
}

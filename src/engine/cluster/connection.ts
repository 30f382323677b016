// The connection to Redis. Its errors are reworded here, and none is passed on as it is, since one may quote the password.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { isIP } from 'node:net';
import type { Redis, RedisOptions } from 'ioredis';
import { explainFileError, InputError, messageOf } from '../../base/errors';
import { installedFile } from '../../base/installation';
import type { ClusterSettings } from '../../protocol/requests';

const DEFAULT_PORT = 6379;
const DEFAULT_TIMEOUT_SECONDS = 30;
export const CONNECT_MS = 5000;
const RECONNECT_MS = 250;

export function libraries(): typeof import('./libraries') {
  const path = installedFile('dist', 'queue.js');
  return createRequire(path)(path);
}

export interface Connection {
  readonly redis: Redis;
  /** Without the user's name and password. */
  readonly address: string;
  /** How long Redis, or a worker, may be gone before it is given up. */
  readonly timeoutMs: number;
  /** An error's message, safe to show. */
  describe(error: unknown): string;
}

function parse(queue: string): { url: URL; username: string; password: string } {
  try {
    const url = new URL(queue);
    if (/^rediss?:$/.test(url.protocol) && url.hostname && /^\/?\d*$/.test(url.pathname) && !url.search && !url.hash) {
      return { url, username: decodeURIComponent(url.username), password: decodeURIComponent(url.password) };
    }
  } catch {
    // Worded below, without the text itself.
  }
  throw new InputError('The queue must be redis://[USER@]HOST[:PORT][/DATABASE], or rediss://… for TLS.');
}

function tlsOf(url: URL, host: string, caFile?: string): RedisOptions['tls'] {
  if (url.protocol === 'redis:') {
    if (caFile) throw new InputError('A CA file is for TLS, so the queue must start with rediss://.');
    return undefined;
  }
  try {
    return { ca: caFile && readFileSync(caFile), servername: isIP(host) ? undefined : host };
  } catch (error) {
    throw explainFileError(error, 'read', String(caFile));
  }
}

const CAUSES: [RegExp, string][] = [
  [/WRONGPASS/, 'it refused the password or the user name'],
  [/NOAUTH/, 'it needs a password. Set SPARSELENS_QUEUE_PASSWORD, or run "Set Cluster Password" in the editor'],
  [/ECONNREFUSED/, 'nothing listens there'],
  [/ENOTFOUND|EAI_AGAIN/, 'the host name is not known'],
  [/ETIMEDOUT|ECONNRESET|Connection is closed/, 'it does not answer. Check the address, and whether it uses TLS'],
  [
    /SELF_SIGNED|UNABLE_TO_(VERIFY|GET)/,
    'its certificate is not trusted. Name the file of the authority that signed it',
  ],
];

/** Connects, or says within seconds why not. Once connected, it reconnects by itself. */
export async function connect(settings: ClusterSettings, options: RedisOptions): Promise<Connection> {
  const { url, username, password: written } = parse(settings.queue);
  const password = written || settings.password;
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const port = Number(url.port || DEFAULT_PORT);
  const address = `${url.protocol}//${url.hostname}:${port}${url.pathname}`;
  const describe = (error: unknown): string => {
    const message = messageOf(error).replace(/\.$/, '');
    const text = `${(error as NodeJS.ErrnoException).code} ${message}`;
    return CAUSES.find(([sign]) => sign.test(text))?.[1] ?? (password ? message.replaceAll(password, '…') : message);
  };
  const tls = tlsOf(url, host, settings.caFile);
  const redis = new (libraries().Redis)({
    host,
    port,
    db: Number(url.pathname.slice(1)),
    username: username || undefined,
    password,
    tls,
    lazyConnect: true,
    connectTimeout: CONNECT_MS,
    retryStrategy: () => RECONNECT_MS,
    // Else a server could send the connection, and the password, on to another address.
    maintNotifications: 'disabled',
    ...options,
  });
  let timer: NodeJS.Timeout | undefined;
  try {
    await new Promise((resolve, reject) => {
      timer = setTimeout(reject, CONNECT_MS, new Error('ETIMEDOUT'));
      redis.on('error', reject).connect().then(resolve, reject);
    });
  } catch (error) {
    redis.disconnect();
    throw new InputError(`Cannot use Redis at ${address}: ${describe(error)}.`);
  } finally {
    clearTimeout(timer);
  }
  return { redis, address, describe, timeoutMs: 1000 * (settings.timeoutSeconds ?? DEFAULT_TIMEOUT_SECONDS) };
}

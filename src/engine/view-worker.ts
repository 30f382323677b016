// The worker that serves pictures and quick requests, so that they never wait for a solver.
import { parentPort, workerData } from 'node:worker_threads';
import { setMemoryLimit } from '../base/memory';
import type { CacheRequests } from '../protocol/cache';
import type { DocumentRequests, EngineSettings } from '../protocol/requests';
import type { ViewRequests } from '../protocol/views';
import { Cache } from './cache';
import { cacheHandlers } from './cache-requests';
import { documentHandlers } from './document-requests';
import { OpenModels } from './open-models';
import { serve } from './serve';
import { viewHandlers } from './views/requests';

if (!parentPort) throw new Error('This file runs as a worker thread.');

const settings: EngineSettings = workerData ?? {};
const cache = new Cache(settings.cache, settings.cacheLimitBytes);
const models = new OpenModels();
setMemoryLimit(settings.maxMemoryBytes);

serve<CacheRequests & DocumentRequests & ViewRequests>(
  parentPort,
  { ...documentHandlers(models), ...viewHandlers(models, cache), ...cacheHandlers(cache) },
  () => models.close(),
);

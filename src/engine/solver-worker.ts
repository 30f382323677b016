// The thread that calibrates, solves, evaluates and exports.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { setMemoryLimit } from '../base/memory';
import { chooseProvider } from '../graph/provider';
import { setThreads } from '../linalg/addon';
import type { CacheRequests } from '../protocol/cache';
import type { DocumentRequests, EngineSettings, SolverRequests } from '../protocol/requests';
import { Cache } from './cache';
import { cacheHandlers } from './cache-requests';
import { type JobRequests, jobHandlers } from './cluster/solve-job';
import { documentHandlers } from './document-requests';
import { OpenModels } from './open-models';
import { serve } from './serve';
import { solverHandlers } from './solver-requests';

const settings: EngineSettings = workerData;
const cache = new Cache(settings.cache, settings.cacheLimitBytes);
const models = new OpenModels();
setThreads(settings.threads);
setMemoryLimit(settings.maxMemoryBytes);
chooseProvider(settings.provider);
serve<CacheRequests & DocumentRequests & SolverRequests & JobRequests>(
  parentPort as MessagePort,
  {
    ...documentHandlers(models),
    ...jobHandlers(),
    ...solverHandlers(models, cache),
    ...cacheHandlers(cache),
  },
  () => models.close(),
);

// The thread that calibrates, solves, evaluates and exports.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { chooseProvider } from '../graph/provider';
import { setThreads } from '../linalg/addon';
import type { DocumentRequests, EngineSettings, SolverRequests } from '../protocol/requests';
import { Cache } from './cache';
import { type JobRequests, jobHandlers } from './cluster/solve-job';
import { documentHandlers } from './document-requests';
import { OpenModels } from './open-models';
import { serve } from './serve';
import { solverHandlers } from './solver-requests';

const settings: EngineSettings = workerData;
const models = new OpenModels();
setThreads(settings.threads);
chooseProvider(settings.provider);
serve<DocumentRequests & SolverRequests & JobRequests>(
  parentPort as MessagePort,
  {
    ...documentHandlers(models),
    ...jobHandlers(),
    ...solverHandlers(models, new Cache(settings.cache, settings.cacheLimitBytes)),
  },
  () => models.close(),
);

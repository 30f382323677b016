// The worker that serves pictures and quick requests, so that they never wait for a solver.
import { parentPort, workerData } from 'node:worker_threads';
import type { DocumentRequests, EngineSettings } from '../protocol/requests';
import type { ViewRequests } from '../protocol/views';
import { Cache } from './cache';
import { documentHandlers } from './document-requests';
import { OpenModels } from './open-models';
import { serve } from './serve';
import { viewHandlers } from './views/requests';

if (!parentPort) throw new Error('This file runs as a worker thread.');

const settings: EngineSettings = workerData ?? {};
const models = new OpenModels();

serve<DocumentRequests & ViewRequests>(
  parentPort,
  { ...documentHandlers(models), ...viewHandlers(models, new Cache(settings.cache, settings.cacheLimitBytes)) },
  () => models.close(),
);

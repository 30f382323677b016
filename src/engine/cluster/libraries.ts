// Bundled apart, as dist/queue.js, so that no network code is loaded until a queue is asked for.
export { Queue, UnrecoverableError, WaitingError, Worker } from 'bullmq';
export { Redis } from 'ioredis';

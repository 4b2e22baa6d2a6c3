/** The program of each worker. It has no arguments: its options, passwords included, come from the primary. */
import { runWorker } from '../workers/worker.js';
import { createLogger } from './logger.js';

runWorker(await createLogger('info'));

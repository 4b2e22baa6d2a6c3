/** The entry point of a worker. It has no arguments: its options, passwords included, come from the primary. */

// A worker ignores SIGHUP from the start, because a terminal or a service manager may signal the whole
// process group. The primary passes each reload on.
process.on('SIGHUP', () => {});

const [{ runWorker }, { createLogger }] = await Promise.all([
  import('../workers/worker.js'),
  import('../log/logger.js'),
]);
runWorker(await createLogger('info'));

export {};

/** The program of each worker. It has no arguments: its options, passwords included, come from the primary. */

// A terminal or a service manager may signal the whole group, also while this loads. The primary passes a reload on.
process.on('SIGHUP', () => {});

const [{ runWorker }, { createLogger }] = await Promise.all([
  import('../workers/worker.js'),
  import('../log/logger.js'),
]);
runWorker(await createLogger('info'));

export {};

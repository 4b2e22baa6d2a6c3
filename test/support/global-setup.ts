import { startTopology } from './topology.js';

/** Fails the run once, with the reason, when no test could start a server. */
export default async function checkThatRedisStarts(): Promise<void> {
  try {
    const topology = await startTopology({ replicas: 0, sentinels: 1 });
    await topology.stop();
  } catch (cause) {
    throw new Error(
      'The tests cannot start Redis. `npm test` installs it; see docs/internals/contributing.md.',
      { cause },
    );
  }
}

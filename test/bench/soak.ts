/**
 * Runs mixed load through one proxy and prints its memory each minute: `npm run bench:soak -- --minutes 10`.
 */
import { commandLine, count } from '../chaos/flags.js';
import { measure } from './measure.js';
import { peakMemoryMb, pickCores, residentMemoryMb } from './proc.js';
import { BenchServers } from './servers.js';
import { WORKLOADS } from './workloads.js';

const MIX = {
  set: 100_000,
  'get-p16': 500_000,
  'mget-100': 5000,
  'set-p16': 500_000,
  'get-1000-clients': 50_000,
};

const { minutes = 10 } = commandLine('bench:soak')
  .options({ minutes: count('minutes', 'How long to run (10)') })
  .parseSync();
const cores = pickCores();
const servers = new BenchServers(cores, WORKLOADS[0].dataset);
try {
  const { address, proxy } = await servers.startContender('keyferry');
  const start = performance.now();
  let commands = 0;
  for (let minute = 1; minute <= minutes; minute++) {
    while (performance.now() - start < minute * 60_000) {
      for (const [name, requests] of Object.entries(MIX)) {
        const workload = WORKLOADS.find((it) => it.name === name);
        await measure({ address, proxyPid: undefined, workload, requests, core: cores.rest });
        commands += requests;
      }
    }
    const [now, peak] = [residentMemoryMb(proxy.pid), peakMemoryMb(proxy.pid)].map(Math.round);
    console.log(`minute ${minute}: ${now} MB, peak ${peak} MB, after ${commands} commands`);
  }
} finally {
  await servers.close();
}

/** The connections to a master are lost as a firewall loses them: both ends stay open, and nothing arrives. */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { leasePort } from '../../src/tools/dev/ports.js';
import { until } from '../support/poll.js';
import { Relay } from '../support/relay.js';
import type { Fault, FaultContext } from './faults.js';

/** This is longer than a proxy may take to find a connection dead, and shorter than a client waits for a reply. */
const REPLACED_MS = 25_000;

/** Only the proxies' flows are dropped. Sentinel and the replicas keep theirs, so that no failover hides the fault. */
const isFromProxy = ({ firstBytes }) => firstBytes !== '' && !/sentinel-|REPLCONF/.test(firstBytes);
const isProbe = ({ firstBytes }) => firstBytes.includes('\r\nROLE\r\n');
/** Whether a flow carries clients' writes to a bucket, or the locator lookups for those writes. */
const carriesKeys = ({ firstBytes }) => /\r\n(RPUSH\r\n|loc:)/.test(firstBytes);

/**
 * Runs `work` with the proxies connected to the master through a relay. Redis listens on another port meanwhile, and
 * the relay on the usual one, so that no address changes and the other faults meet no relay.
 */
async function throughRelay(
  { deployment, target }: FaultContext,
  work: (relay: Relay) => Promise<void>,
): Promise<void> {
  const { host, port } = (await deployment.master(target)).address;
  const direct = await deployment.connect({ host, port });
  const spare = await leasePort(host);
  let relay: Relay | undefined;
  try {
    await direct.call('CONFIG', 'SET', 'port', spare.port);
    relay = await Relay.start({ host, port: spare.port }, { port });
    // Sentinel would take long to find a connection of its own dead, so those stay as they are.
    const lines = (await direct.call('CLIENT', 'LIST')).split('\n');
    const ids = lines
      .filter((line) => line.includes(`laddr=${host}:${port} `) && !/name=sentinel-|flags=S/.test(line))
      .map((line) => /^id=(\d+)/.exec(line)[1]);
    await direct.pipeline(ids.map((id) => ['CLIENT', 'KILL', 'ID', id, 'SKIPME', 'yes']));
    await work(relay);
  } finally {
    await relay?.close();
    await direct.call('CONFIG', 'SET', 'port', port);
    direct.close();
    spare.release();
  }
}

const silentLoss = (lose: (flow) => void): Fault => ({
  mayFail: true,
  inject: (context) =>
    throughRelay(context, async (relay) => {
      const { target, random, proxies, clientsServed } = context;
      const flows = () => [...relay.flows].filter((flow) => isFromProxy(flow) && !flow.client.destroyed);
      const isInUse = () =>
        [isProbe, carriesKeys].every((kind) => flows().filter(kind).length >= proxies.running.length);
      await until(isInUse, { what: `the proxies to use the relay to ${target}` });
      await sleep(random.below(300));

      // A probe whose connection is kept goes on reporting a healthy master.
      const sparesProbes = random.below(3) > 0;
      const lost = flows().filter((flow) => !(sparesProbes && isProbe(flow)));
      for (const flow of lost) lose(flow);
      await until(() => lost.every(({ client }) => client.destroyed || client.readableEnded), {
        timeout: REPLACED_MS,
        what: `the proxies to give up their dead connections to ${target}`,
      });
      // Closing the relay resets every connection, so the proxies must have recovered before.
      assert.ok(await clientsServed(), `clients still wait for ${target}`);
    }),
});

export const CONNECTION_FAULTS: Readonly<Record<string, Fault>> = {
  'drop-connections': silentLoss((flow) => flow.forget()),

  // The commands still run, so a write that was sent again would be doubled.
  'drop-replies': silentLoss((flow) => {
    flow.repliesLost = true;
  }),
};

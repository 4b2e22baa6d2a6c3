/** Runs a whole-server command, such as KEYS or FLUSHALL, on every bucket. */

import { Call, REPEATABLE } from '../../backend/call.js';
import type { Command, CommandSpec } from '../../commands/spec.js';
import { elementsOf, isError, textOf, withElements } from '../../resp/frames.js';
import { RETRY, withHome } from '../../routing/retry.js';
import { CHANNEL_PREFIX } from '../../session/rights/dry-run.js';
import { CommandPermit } from '../../session/rights/permit.js';
import type { Bucket } from '../../topology/bucket.js';
import type { ProxySession } from '../context.js';
import { infoPlan } from './info.js';
import { merge } from './merge.js';
import type { Ask, Plan } from './plan-types.js';
import { changeOfUsers, prepareReplicas } from './replica-users.js';
import { scanPlan } from './scan.js';
import { SPECIAL_MERGES } from './statistics.js';

/** These commands end or inspect a stall, so they must not queue behind stalled commands on a shared connection. */
const URGENT = /^(script\|kill|function\|(kill|stats)|client\|unpause)$/;

/**
 * Returns whether a command covers all keys, and so must not run while a move has a key in two buckets or in neither.
 */
export function seesAllKeys({ name }: CommandSpec): boolean {
  return /^(keys|scan|dbsize|randomkey|flushall|flushdb|swapdb)$/.test(name);
}

export function planFor(session: ProxySession, command: Command): Plan {
  const { spec, frame } = command;
  const { router } = session.context;
  if (spec.name === 'info') return infoPlan(session, command);
  if (router.buckets.length === 0) throw router.noBucket;
  const incomplete = seesAllKeys(spec) ? router.incomplete : undefined;
  if (incomplete !== undefined) throw incomplete;
  if (spec.name === 'scan') return scanPlan(router, command);

  const special = SPECIAL_MERGES[spec.name];
  return {
    requests: new Map(router.buckets.map((bucket) => [bucket, frame.bytes()])),
    finish: (replies) => {
      if (spec.name === 'pubsub|channels') return withoutOwnChannels(merge(spec.merge, replies));
      return special === undefined || replies.length === 1 || replies.some(isError)
        ? merge(spec.merge, replies)
        : special(replies, command);
    },
  };
}

function withoutOwnChannels(reply: Buffer): Buffer {
  if (isError(reply)) return reply;
  return withElements(
    reply,
    elementsOf(reply).filter((name) => !textOf(name).startsWith(CHANNEL_PREFIX)),
  );
}

async function ask(
  session: ProxySession,
  command: Command,
  bucket: Bucket,
  request: Buffer,
): Promise<Buffer> {
  const { pool, scripts } = session.context;
  const [call, settled] = Call.awaited([request], command.spec.repeatable ? REPEATABLE : 0);
  scripts.prepareCall(call, [command]);
  // A Redis that is busy with a script refuses SELECT.
  const own = URGENT.test(command.spec.name)
    ? pool.borrow(bucket, { ...session.connectionSettings, db: 0 })
    : undefined;
  session.sendTo(bucket, call, own);
  await settled;
  if (own !== undefined) pool.giveBack(own);
  return session.replyOf(call);
}

/** Runs a plan and returns its reply. `done` is the reply of a bucket that already ran the command in a transaction. */
export async function runPlan(
  session: ProxySession,
  command: Command,
  plan: Plan,
  done?: { readonly bucket: Bucket; readonly reply: Buffer },
  moving?: AbortSignal,
): Promise<Buffer> {
  const replyOf: Ask = (bucket, request) =>
    bucket === done?.bucket ? done.reply : ask(session, command, bucket, request);
  if ('askSequentially' in plan) return plan.askSequentially(replyOf, moving);
  const buckets = [...plan.requests.keys()];
  const change = changeOfUsers(command);
  const repeatOnReplicas = change && (await prepareReplicas(session, buckets, change));
  const replies = await Promise.all([...plan.requests].map(([bucket, request]) => replyOf(bucket, request)));
  if (repeatOnReplicas !== undefined) {
    const changed = buckets.filter((_, i) => !isError(replies[i] as Buffer));
    if (changed.length > 0) session.context.rights.forget();
    await repeatOnReplicas(changed);
  }
  const reply = await plan.finish(replies);
  if (!isError(reply)) await updateCaches(session, command);
  return reply;
}

/** Updates the proxy's scripts, functions or command table after a command has changed them in Redis. */
async function updateCaches({ context }: ProxySession, { spec, frame }: Command): Promise<void> {
  const { scripts, router, commands } = context;
  if (spec.name === 'script|load') {
    scripts.add(frame.arg(2));
    await router.scripts?.scriptLoaded(frame.arg(2), commands.table);
  } else if (spec.name === 'script|flush') scripts.clear();
  else if (/^function\|(load|restore|delete|flush)$/.test(spec.name))
    await router.scripts?.functionsChanged();
  else if (spec.name.startsWith('module|')) await commands.load();
}

/** Refreshes the list of buckets before these commands run. At least one must be a whole-server command. */
export async function refreshBucketsFor(
  { context }: ProxySession,
  commands: readonly Command[],
): Promise<void> {
  if (commands.some(({ spec }) => spec.name === 'scan')) await context.router.noteScan?.();
  await context.router.refresh();
}

export function runEverywhere(session: ProxySession, command: Command): Promise<Buffer> {
  const { router } = session.context;
  // Backups are taken during CLIENT PAUSE, so the pause must not catch a key in two buckets.
  const blocksMoves = seesAllKeys(command.spec) || command.spec.name === 'client|pause';
  const permit = new CommandPermit(session, [command]);
  return withHome(router, { keys: [], intent: 'read', blocksMoves, permit }, async (_home, moving) => {
    // INFO skips the refresh: client libraries send it on connecting, and the list is at most a second old.
    if (command.spec.name !== 'info') await refreshBucketsFor(session, [command]);
    return moving.aborted ? RETRY : runPlan(session, command, planFor(session, command), undefined, moving);
  });
}

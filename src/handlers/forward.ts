/** Sends a command unchanged to one bucket. */
import { type Call, ONE_KEY, REPEATABLE, SEVERAL_KEYS } from '../backend/call.js';
import { optionsOf, SORT_OPTIONS } from '../commands/keys.js';
import { type Command, type CommandSpec, keysOf } from '../commands/spec.js';
import { ReplyError } from '../resp/encode.js';
import { anyServer, commonHome, defaultBucket } from '../routing/choose.js';
import type { BeforeRun, Intent, Permit, Router } from '../routing/router.js';
import { CommandPermit } from '../session/rights/permit.js';
import type { ProxySession } from './context.js';
import { findForbiddenKeys, withoutForbidden } from './undeclared-keys.js';

/**
 * A larger command uses the slow connections. Redis closes a connection whose argument exceeds its size
 * limit, and that limit cannot be set below this size.
 */
export const LARGE_COMMAND_BYTES = 1024 * 1024;

export function forward(session: ProxySession, command: Command, slot: Call): void {
  const { spec, frame } = command;
  const { router, scripts } = session.context;
  if (spec.runsScript) scripts.prepareCall(slot, [command]);
  if (spec.runsScript || frame.size > LARGE_COMMAND_BYTES) useSlowConnections(session);

  const send = (): undefined => {
    try {
      if (spec.route === 'anywhere')
        session.dispatchQueue.inOrder(() => session.send(anyServer(router), slot));
      else {
        const permit = new CommandPermit(session, [command]);
        const keys = routingKeys(router, command);
        sendInOrder(
          session,
          keys,
          intentOf(session, spec.mayCreateKey),
          slot,
          permit,
          beforeRun(router, [command], permit),
        );
      }
    } catch (problem) {
      session.answer(slot, session.errorReply(problem));
    }
  };
  const analysis = spec.runsScript ? analyseScripts(session, [command]) : undefined;
  if (analysis !== undefined) session.runExclusive(slot, () => analysis.then(send));
  else if (router.sharded && mustWaitForEarlier(session, spec, slot)) session.runExclusive(slot, send);
  else send();
}

/**
 * Returns whether a command must wait for the client's earlier commands. PUBLISH goes to the first bucket,
 * while a script publishes on its own bucket, so they could overtake each other. A message could also
 * overtake the write that it announces.
 */
function mustWaitForEarlier(session: ProxySession, spec: CommandSpec, slot: Call): boolean {
  const { lastPublish } = session;
  if (spec.name !== 'publish' && spec.name !== 'spublish') return spec.runsScript && isPublishing(session);
  session.lastPublish = slot;
  return session.replies.length > 1 && lastPublish?.nextReply !== slot;
}

export function isPublishing(session: ProxySession): boolean {
  return session.lastPublish?.done === false;
}

/** Switches to the connections for scripts and large commands, unless earlier commands are in flight. */
export function useSlowConnections(session: ProxySession): void {
  if (session.replies.length === 1) session.connections = session.connections.slow;
}

/**
 * Returns the intent for a command's lookup. A tracked read places its keys too, because the write that
 * invalidates a key must reach the bucket where the key was read.
 */
export function intentOf(session: ProxySession, places: boolean): Intent {
  return places || session.tracking !== undefined ? 'together' : 'read';
}

/** Sends a call to the home that its keys share, after the client's earlier calls. Fails it unsent if routing fails. */
export function sendInOrder(
  session: ProxySession,
  keys: readonly Buffer[],
  intent: Intent,
  call: Call,
  permit: Permit,
  prepare?: BeforeRun,
): void {
  if (keys.length > 1) call.flags |= SEVERAL_KEYS;
  session.dispatchQueue.routeTogether(
    keys,
    intent,
    (result) => {
      try {
        if (result instanceof Error) throw result;
        const home = commonHome(result, keys) ?? defaultBucket(session.context.router, keys);
        if (!(call.flags & ONE_KEY) || call.flags & REPEATABLE) session.tracking?.noteRead(keys);
        session.send(home, call);
      } catch (problem) {
        session.failUnsent(call, problem);
      }
    },
    prepare,
    permit,
  );
}

/** Finds the undeclared keys of scripts. Returns a promise when `routingKeys` must wait for an answer from Redis. */
export function analyseScripts(
  session: ProxySession,
  commands: readonly Command[],
): Promise<void> | undefined {
  const { context } = session;
  const fetching = context.router.scripts?.analyse(commands, context.commands.table);
  const analysis =
    fetching?.then(() => findForbiddenKeys(session, commands)) ?? findForbiddenKeys(session, commands);
  // Avoid an unhandled rejection: the caller may first wait for earlier commands.
  analysis?.catch(() => {});
  return analysis;
}

/** Returns the hook that prepares a bucket for undeclared keys, or undefined if no command can use such keys. */
export function beforeRun(
  router: Router,
  commands: readonly Command[],
  permit: Permit,
): BeforeRun | undefined {
  const { scripts } = router;
  if (scripts === undefined || !commands.some(({ spec }) => spec.runsScript || isSort(spec)))
    return undefined;
  return (home) => {
    const bucket = home?.bucket ?? router.buckets[0];
    if (bucket === undefined) return undefined;
    return (
      (scripts.hasWork(commands, bucket) ? permit.check() : undefined) ?? scripts.beforeRun(commands, bucket)
    );
  };
}

const isSort = ({ name }: CommandSpec): boolean => name === 'sort' || name === 'sort_ro';

/** Returns the keys that decide a command's bucket. Throws a ReplyError for a SORT pattern that may span buckets. */
export function routingKeys(router: Router, command: Command): Buffer[] {
  if (!router.sharded) return [];
  const { spec, frame } = command;
  const keys = keysOf(command);
  if (spec.runsScript)
    return keys.concat(withoutForbidden(command, router.scripts?.undeclaredKeys(command) ?? []));
  if (!isSort(spec)) return keys;

  for (const [option, index] of optionsOf(frame, 2, SORT_OPTIONS)) {
    if ((option !== 'by' && option !== 'get') || !frame.arg(index).includes('*')) continue;
    if (router.shardKey(frame.arg(index)).includes('*')) {
      throw new ReplyError(
        `CROSSSLOT ${option.toUpperCase()} option of SORT names keys that may be in any bucket. ` +
          'Give the pattern the {shardkey} of the sorted key, as in weight_*{list}',
      );
    }
    keys.push(frame.arg(index));
  }
  return keys;
}

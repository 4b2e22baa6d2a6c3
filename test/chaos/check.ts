import type { History, Incident, Operation, Outcome, Span } from './history.js';
import { shardKeyOf } from './keys.js';

/** How far a replica is assumed to lag behind its master at a crash. */
const REPLICATION_LAG_MS = 1000;

const UNKNOWN = /the outcome of the command is unknown$/;
/** The proxy's errors for a command that a fault cut off. */
const CUT_OFF = /^(ERR lost the connection to bucket|MASTERDOWN)/;
/** The errors that a data fault may cause too. Clients lose their connections when the proxies are restarted. */
const REFUSED =
  /^(TRYAGAIN|LOADING|OOM the locator|ERR the locator '.*' failed: OOM|ERR the connection closed)/;
/** A move whose record was lost leaves two copies until its mover has cleaned up. Copies that stay are a fork. */
const IN_BOTH = /^ERR '.*' is in both /;
const NOTHING: Outcome = { tokens: [], holders: [], home: null };

export interface Violation {
  readonly kind:
    | 'lost'
    | 'doubled'
    | 'misdelivered'
    | 'reordered'
    | 'stale'
    | 'phantom'
    | 'misplaced'
    | 'unreplicated location'
    | 'false nil'
    | 'fork'
    | 'disagreement'
    | 'doubt'
    | 'stall'
    | 'error';
  readonly detail: string;
}

export interface CheckResult {
  readonly violations: Violation[];
  /** Acknowledged writes that Redis's asynchronous replication lost in a crash. */
  lostInCrashes: number;
  /** Errors that a fault explains. */
  cutOff: number;
}

const overlaps = ({ sentAt, answeredAt }: Operation, span: Span, marginMs = 0) =>
  sentAt <= span.endedAt && answeredAt >= span.startedAt - marginMs;

const mayHaveLost = (incident: Incident, operation: Operation): boolean =>
  incident.mayLose.has(operation.key) &&
  (incident.unreplicated
    ? overlaps(operation, incident.unreplicated)
    : overlaps(operation, incident, REPLICATION_LAG_MS));

function isExplained(operation: Operation, incidents: readonly Incident[]): boolean {
  const { error } = operation;
  return incidents.some(
    (incident) =>
      overlaps(operation, incident) &&
      ((incident.mayFail && CUT_OFF.test(error)) ||
        (incident.mayRefuse && (REFUSED.test(error) || IN_BOTH.test(error)))),
  );
}

/**
 * Checks the operations on a key, from its creation to its removal or the run's end, against the list that they left.
 */
function checkKeyHistory(
  key,
  operations: Operation[],
  { incidents, outcomes }: History,
  result: CheckResult,
) {
  const { tokens } = outcomes.get(key) ?? NOTHING;
  const report = (kind, detail) => result.violations.push({ kind, detail: `${key}: ${detail}` });
  const positions = new Map(tokens.map((token, i) => [token, i + 1]));
  const crashed = (operation: Operation) => incidents.some((it) => mayHaveLost(it, operation));
  const noteGone = (operation: Operation) => {
    if (operation.error !== undefined) return;
    if (crashed(operation)) result.lostInCrashes++;
    else report('lost', `${operation.token} was acknowledged at ${Math.round(operation.answeredAt)} ms`);
  };

  if (positions.size < tokens.length) {
    report('doubled', tokens.filter((token, i) => positions.get(token) !== i + 1).join(', '));
  }

  /** The appends so far that may have run, and the last of them that survived. */
  const appended = new Set<unknown>();
  let newest: string | undefined;
  /** What a read may legitimately show, from writes that did not survive. */
  const vanished = new Set<unknown>();

  for (const operation of operations) {
    const { kind, token, reply, error } = operation;
    const position = positions.get(token);
    const at = `at ${Math.round(operation.answeredAt)} ms`;
    const removesThisKey = kind === 'remove' && token === key;
    if (error !== undefined) {
      if (isExplained(operation, incidents)) result.cutOff++;
      else report('error', `${token} got "${error}" ${at}`);
      if (removesThisKey && !UNKNOWN.test(error))
        report('phantom', `the removal of ${operation.key} was refused`);
      if (kind === 'read' || kind === 'echo' || !UNKNOWN.test(error)) continue;
    }

    if (kind === 'echo') {
      if (reply !== token) report('misdelivered', `the echo of ${token} was ${JSON.stringify(reply)}`);
    } else if (kind === 'read' || (kind === 'remove' && reply === null)) {
      if (reply === (newest ?? null) || vanished.has(reply)) continue;
      const wrongValue = appended.has(reply) ? 'stale' : 'misdelivered';
      report(
        reply === null ? 'false nil' : wrongValue,
        `${token} read ${JSON.stringify(reply)} after ${newest}, ${at}`,
      );
    } else if (kind === 'remove') {
      if (removesThisKey) continue;
      if (crashed(operation)) vanished.add(null);
      noteGone(operation);
    } else if (position === undefined) {
      appended.add(token);
      vanished.add(token);
      noteGone(operation);
    } else {
      if (position < positions.get(newest)) report('reordered', `${token} ran before ${newest}`);
      else if (error === undefined && reply !== position && positions.size === tokens.length) {
        report('misdelivered', `${token} is at ${position}, but its reply was ${JSON.stringify(reply)}`);
      }
      appended.add(token);
      vanished.clear();
      newest = token;
    }
  }
  for (const token of positions.keys()) {
    if (!appended.has(token)) report('phantom', `${token} was refused, or never sent to this key`);
  }
}

/**
 * Groups the operations by the key that holds their list at the end. A removal that ran has renamed the key, so the
 * earlier operations belong to the new name.
 */
function operationsByFinalKey({ operations, outcomes }: History): Map<string, Operation[]> {
  const byKey = new Map<string, Operation[]>([...outcomes.keys()].map((key) => [key, []]));
  for (const operation of operations) {
    const { kind, key, token } = operation;
    if (!byKey.has(key)) byKey.set(key, []);
    byKey.get(key).push(operation);
    if (kind === 'remove' && outcomes.get(token)?.tokens.length > 0)
      byKey.set(token, byKey.get(key)).set(key, []);
  }
  return byKey;
}

function* checkLocations({ outcomes }: History): Iterable<Violation> {
  for (const [key, { holders, home }] of outcomes) {
    const detail = `${key}: it is in ${holders.join(' and ')}, and its location is ${home}`;
    if (holders.length > 1) yield { kind: 'fork', detail };
    else if (holders.some((bucket) => bucket !== home)) yield { kind: 'misplaced', detail };
  }
}

/**
 * Finds writes that were acknowledged before their location was replicated. The end of the run cannot show these,
 * because a repair would find such a key again.
 */
function* checkNewLocations({ operations, incidents }: History): Iterable<Violation> {
  for (const { locatorLag } of incidents) {
    if (locatorLag === undefined) continue;
    const { startedAt, endedAt } = locatorLag;
    const known = new Set(
      operations.filter((it) => it.sentAt <= startedAt).map(({ key }) => shardKeyOf(key)),
    );
    for (const { kind, key, token, error, answeredAt } of operations) {
      if (kind !== 'append' || error !== undefined || answeredAt > endedAt || known.has(shardKeyOf(key)))
        continue;
      const detail = `${key}: ${token} was acknowledged at ${Math.round(answeredAt)} ms, while the locator's replica lagged`;
      yield { kind: 'unreplicated location', detail };
    }
  }
}

/** Nothing is written after the clients stop, so each proxy must return what the buckets hold in the end. */
function* checkReadings({ readings, outcomes }: History): Iterable<Violation> {
  for (const { proxy, inDoubt, lists } of readings) {
    for (const [key, list] of lists) {
      const { tokens } = outcomes.get(key) ?? NOTHING;
      const gave = `${key}: ${inDoubt ? 'during' : 'after'} the repair, ${proxy} gave`;
      if (typeof list === 'string') {
        if (!inDoubt || !REFUSED.test(list)) yield { kind: 'error', detail: `${gave} "${list}"` };
      } else if (list.join() !== tokens.join()) {
        const detail = `${gave} [${list.slice(-3)}] of ${list.length} for [${tokens.slice(-3)}] of ${tokens.length}`;
        yield { kind: list.length === 0 ? 'false nil' : 'disagreement', detail };
      }
    }
  }
}

/** Each client must have a write acknowledged in each round, or a proxy that refused everything would pass. */
function* checkProgress({ operations, incidents }: History): Iterable<Violation> {
  const clients = new Set(operations.map(({ client }) => client));
  const writes = operations.filter(({ kind, error }) => kind === 'append' && error === undefined);
  for (const [i, { fault, endedAt }] of incidents.slice(0, -1).entries()) {
    const inRound = writes.filter(
      ({ answeredAt }) => answeredAt > endedAt && answeredAt < incidents[i + 1].endedAt,
    );
    const served = new Set(inRound.map(({ client }) => client));
    for (const client of clients) {
      if (!served.has(client))
        yield { kind: 'stall', detail: `${client} wrote nothing in the round after ${fault}` };
    }
  }
}

export function check(history: History): CheckResult {
  const violations: Violation[] = [
    ...checkLocations(history),
    ...checkNewLocations(history),
    ...checkReadings(history),
    ...checkProgress(history),
    ...history.doubts.map((detail) => ({ kind: 'doubt', detail }) as const),
  ];
  const result = { violations, lostInCrashes: 0, cutOff: 0 };
  for (const [key, operations] of operationsByFinalKey(history))
    checkKeyHistory(key, operations, history, result);
  return result;
}

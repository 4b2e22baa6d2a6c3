import type { History, Incident, Operation, Outcome } from './history.js';

/** How far behind its master a replica may be taken to be, at a crash. */
const REPLICATION_LAG_MS = 1000;

const UNKNOWN = /the outcome of the command is unknown$/;
/** The proxy's errors for a command that a fault cut off. */
const CUT_OFF = /^(ERR lost the connection to bucket|MASTERDOWN)/;
const NOTHING: Outcome = { tokens: [], holders: [], homes: [] };

export interface Violation {
  readonly kind:
    | 'lost'
    | 'doubled'
    | 'misdelivered'
    | 'reordered'
    | 'stale'
    | 'phantom'
    | 'misplaced'
    | 'error';
  readonly detail: string;
}

export interface Verdict {
  readonly violations: Violation[];
  /** Acknowledged writes that Redis's asynchronous replication lost in a crash. */
  lostInCrashes: number;
  /** Errors that a fault explains. */
  cutOff: number;
}

const overlaps = ({ sentAt, answeredAt }: Operation, incident: Incident, marginMs = 0) =>
  sentAt <= incident.endedAt && answeredAt >= incident.startedAt - marginMs;

/** Judges the operations on one key against what the key holds in the end. */
function checkKey(key, operations: Operation[], { incidents, outcomes }: History, verdict: Verdict) {
  const { tokens, holders, homes } = outcomes.get(key) ?? NOTHING;
  const report = (kind, detail) => verdict.violations.push({ kind, detail: `${key}: ${detail}` });
  const positions = new Map(tokens.map((token, i) => [token, i + 1]));
  const atHome = incidents.filter(({ target }) => homes.includes(target));

  if (holders.length > 1 || holders.some((bucket) => bucket !== homes.at(-1))) {
    report('misplaced', `it is in ${holders.join(' and ')}, and its location is ${homes.at(-1)}`);
  }
  if (positions.size < tokens.length) {
    report('doubled', tokens.filter((token, i) => positions.get(token) !== i + 1).join(', '));
  }

  /** The appends so far that may have run, and the last of them that survived. */
  const appended = new Set<string>();
  let newest: string | undefined;
  /** The appends that a read may rightly show although they did not survive. */
  const vanished = new Set<string>();

  for (const operation of operations) {
    const { kind, token, reply, error } = operation;
    const position = positions.get(token);
    if (error !== undefined) {
      const explained =
        CUT_OFF.test(error) &&
        incidents.some((incident) => incident.mayFail && overlaps(operation, incident));
      if (explained) verdict.cutOff++;
      else report('error', `${token} got "${error}"`);
      if (kind !== 'append' || !UNKNOWN.test(error)) continue;
    }

    if (kind === 'echo') {
      if (reply !== token) report('misdelivered', `the echo of ${token} was ${JSON.stringify(reply)}`);
    } else if (kind === 'read') {
      if (reply === (newest ?? null) || vanished.has(reply)) continue;
      const kindOfFault = reply === null || appended.has(reply) ? 'stale' : 'misdelivered';
      report(kindOfFault, `${token} read ${JSON.stringify(reply)} after ${newest}`);
    } else if (position === undefined) {
      appended.add(token);
      vanished.add(token);
      if (error !== undefined) continue;
      const crashed = atHome.some(
        (incident) => incident.mayLose && overlaps(operation, incident, REPLICATION_LAG_MS),
      );
      if (crashed) verdict.lostInCrashes++;
      else report('lost', `${token} was acknowledged at ${Math.round(operation.answeredAt)} ms`);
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

export function check(history: History): Verdict {
  const byKey = new Map<string, Operation[]>([...history.outcomes.keys()].map((key) => [key, []]));
  for (const operation of history.operations) {
    if (!byKey.has(operation.key)) byKey.set(operation.key, []);
    byKey.get(operation.key).push(operation);
  }
  const verdict = { violations: [], lostInCrashes: 0, cutOff: 0 };
  for (const [key, operations] of byKey) checkKey(key, operations, history, verdict);
  return verdict;
}

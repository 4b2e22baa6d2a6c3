/** Reads the state of one Redis server, and reports the problems that concern only that server. */
import { type Address, formatAddress } from '../../common/address.js';
import { infoField } from '../../common/info.js';
import { fieldsOf } from '../../topology/control-client.js';
import { type ConnectedReplica, parseReplication } from '../../topology/replication-info.js';
import { goodReplicas } from '../../topology/write-hold.js';
import { type CheckRun, GRANT_RIGHTS_ADVICE, unlessRefused } from './check-run.js';
import type { Severity } from './finding.js';
import { type Rights, readRights, type ServerPurpose } from './rights.js';

const NEARLY_FULL_RATIO = 0.9;
const SETTINGS = [
  'save',
  'proto-max-bulk-len',
  'min-replicas-to-write',
  'cluster-node-timeout',
  'cluster-replica-no-failover',
] as const;

export interface NodeFacts {
  readonly address: Address;
  /** The server's name in findings, such as `bucket-1 replica 10.0.0.2:6379`. */
  readonly subject: string;
  readonly version: string;
  info(field: string): string | undefined;
  /** Undefined when the user may not read the settings. */
  readonly config: Partial<Record<(typeof SETTINGS)[number], string>> | undefined;
  readonly rights: Rights;
  readonly replicas: readonly ConnectedReplica[];
}

/** A master and its replicas. */
export interface ReplicationGroup {
  readonly name: string;
  readonly purpose: ServerPurpose;
  readonly master: Address;
  readonly replicas: readonly Address[];
  /** Whether Sentinel knows more replicas, which it does not list because they have `replica-announced no`. */
  readonly hasUnannounced?: boolean;
}

export const compareVersions = (a: string, b: string): number => a.localeCompare(b, 'en', { numeric: true });

/** Checks one server and returns its facts. If the server cannot be asked, reports that and returns undefined. */
export async function inspectNode(
  checkRun: CheckRun,
  group: ReplicationGroup,
  address: Address,
): Promise<NodeFacts | undefined> {
  const isMaster = address === group.master;
  const subject = `${group.name} ${isMaster ? 'master' : 'replica'} ${formatAddress(address)}`;
  const user = checkRun.options.redisAccess.credentials?.username ?? 'default';
  const facts = await checkRun.ask('redis', address, async (client): Promise<NodeFacts> => {
    const text = await client.call<string>('INFO');
    const [config, rights] = await Promise.all([
      unlessRefused(Promise.all(SETTINGS.map((name) => client.call<string[]>('CONFIG', 'GET', name)))),
      readRights(
        client,
        user,
        group.purpose,
        checkRun.options.fallback !== undefined,
        goodReplicas(text) !== undefined,
      ),
    ]);
    const info = (field: string) => infoField(text, field);
    const { replicas } = parseReplication(text);
    const version = info('redis_version') ?? '';
    return { address, subject, version, info, config: config && fieldsOf(config.flat()), rights, replicas };
  });
  if (facts instanceof Error) {
    checkRun.reportFailure('redis', subject, facts, isMaster ? 'error' : 'warning');
    return undefined;
  }
  checkNode(checkRun, facts, group);
  return facts;
}

type AddFinding = (severity: Severity, code: string, problem: string, remedy: string) => void;

export function checkNode({ findings, options }: CheckRun, node: NodeFacts, group: ReplicationGroup): void {
  const add: AddFinding = (severity, code, problem, remedy) =>
    findings.add(severity, code, node.subject, problem, remedy);
  const { config, rights, version } = node;

  if (compareVersions(version, '6.2') < 0) {
    add(
      'error',
      'old-redis',
      `runs Redis ${version}, and the proxy needs 6.2 or later`,
      'Upgrade the replicas, fail over, and upgrade the old master.',
    );
  }
  if (rights.missing.length > 0) {
    add(
      'error',
      'missing-rights',
      `the proxy's user lacks ${rights.missing.join(' ')}`,
      `${GRANT_RIGHTS_ADVICE} Commands on keys also need ~*, and those on channels &*.`,
    );
  }
  if (rights.missingOptional.length > 0) {
    const losses = rights.missingOptional.map(({ rule, loss }) => `${rule}, so the proxy ${loss}`);
    add('warning', 'optional-rights', `the proxy's user lacks ${losses.join('; and ')}`, GRANT_RIGHTS_ADVICE);
  }
  if (rights.missingForBigKeys.length > 0) {
    add(
      'warning',
      'missing-rights',
      `big keys would move in one step that stalls the server, as the proxy's user lacks ${rights.missingForBigKeys.join(' ')}`,
      GRANT_RIGHTS_ADVICE,
    );
  }
  if (!rights.complete) {
    findings.add(
      'note',
      'rights-unchecked',
      group.name,
      "only the user's rights to read were tried",
      'Testing the others needs Redis 7, and +acl|dryrun or +eval. Compare ACL GETUSER with docs/guides/secure.md.',
    );
  }
  if (config === undefined) {
    findings.add(
      'note',
      'config-unchecked',
      group.name,
      'CONFIG GET is refused, so snapshots and size limits were not checked',
      'Give the user +config|get, or run the check once as a user who has it.',
    );
  }
  const largest = Number(config?.['proto-max-bulk-len']);
  if (largest < options.limits.maxArgumentSize) {
    add(
      'warning',
      'bulk-limit',
      `proto-max-bulk-len is ${largest}, below max-argument-size (${options.limits.maxArgumentSize}): a larger argument makes Redis close a connection that other clients share`,
      `Set max-argument-size to ${largest}, or raise proto-max-bulk-len.`,
    );
  }
  checkPersistence(add, node, group.purpose === 'locator');
  checkMemory(add, node, group.purpose === 'locator');
}

function checkPersistence(add: AddFinding, { info, config }: NodeFacts, isLocator: boolean): void {
  if (info('rdb_last_bgsave_status') === 'err' || info('aof_last_write_status') === 'err') {
    add(
      'error',
      'save-failing',
      'its last write to disk failed, after which Redis refuses writes by default',
      "See its log; free the disk or mend the folder's permissions.",
    );
  }
  if (info('aof_enabled') === '1') return;
  const remedy = 'Run CONFIG SET appendonly yes and then CONFIG REWRITE.';
  const wiped =
    'does not persist: as a master that restarts before Sentinel replaces it, it comes back empty and empties its replicas';
  if (config?.save === '' && isLocator) {
    add(
      'error',
      'locator-not-persistent',
      `${wiped}, and every location must then be rebuilt from the buckets`,
      remedy,
    );
  } else if (config?.save === '') {
    add('warning', 'not-persistent', wiped, `${remedy} A cache can do without.`);
  } else if (isLocator) {
    add(
      'warning',
      'locator-no-aof',
      'has no append-only file: a restart loses the locations since its last snapshot',
      remedy,
    );
  }
}

function checkMemory(add: AddFinding, { info }: NodeFacts, isLocator: boolean): void {
  const policy = info('maxmemory_policy') ?? '';
  const limit = Number(info('maxmemory'));
  const share = Number(info('used_memory')) / limit;
  // The volatile policies spare locations, which have no expiry time.
  const evictsAll = policy.startsWith('allkeys');
  if (isLocator && evictsAll) {
    add(
      limit > 0 ? 'error' : 'warning',
      'locator-evicts',
      `maxmemory-policy is ${policy}: ${limit > 0 ? 'at its limit' : 'once it is given a maxmemory'} it drops locations, and the proxies then refuse new keys`,
      'Run CONFIG SET maxmemory-policy noeviction and then CONFIG REWRITE.',
    );
  } else if (limit > 0 && share >= NEARLY_FULL_RATIO && (isLocator || policy === 'noeviction')) {
    add(
      share >= 1 ? 'error' : 'warning',
      'memory-full',
      `uses ${Math.round(share * 100)}% of its maxmemory, at which it refuses ${isLocator ? 'new keys' : 'writes'}`,
      isLocator
        ? 'Raise maxmemory, or run "keyferry gc".'
        : 'Raise maxmemory, or add a bucket and rebalance.',
    );
  }
}

/** Each function turns a part of the proxy's answer into the content of one panel. */
import { bar, el, list, nothing, pair, table } from './dom.js';
import { amount, bytes, count, percent, plural, rate, seconds, span } from './format.js';
import { locatorProblem } from './locator-panels.js';

const RECENT_MOVES = 5;

const facts = (entries) =>
  el(
    'dl.facts',
    entries.map(([name, value]) => el('div', el('dt', name), el('dd', value))),
  );

/** Sums a field over the buckets. Returns null if any bucket's value is unknown. */
const sumOf = (buckets, field) =>
  buckets.some((bucket) => bucket[field] === null)
    ? null
    : buckets.reduce((sum, bucket) => sum + bucket[field], 0);

/** Returns the tone and the text that describe the worst current problem. */
export function health({ buckets, locator, workers, workersWanted, heldCommands, locatorState }) {
  const servers = locator === null ? buckets : [...buckets, locator];
  const down = servers.filter(({ available, state }) => !available && state !== 'drained');
  if (down.length > 0) {
    const who = down.length === 1 ? `${down[0].name} has` : `${down.length} buckets have`;
    return ['bad', `${who} no master${heldCommands > 0 ? `, ${count(heldCommands)} held` : ''}`];
  }
  if (buckets.length === 0) return ['bad', 'No bucket'];
  const ofLocator = locatorProblem(locatorState);
  if (ofLocator !== undefined) return ofLocator;
  const ready = workers.filter(({ phase }) => phase === 'ready').length;
  if (ready < workersWanted) return ['warn', `${ready} of ${plural(workersWanted, 'worker')} ready`];
  const downReplicas = servers.flatMap(({ replicas }) => replicas).filter(({ healthy }) => !healthy);
  return downReplicas.length > 0
    ? ['warn', `${plural(downReplicas.length, 'replica')} down`]
    : ['good', 'Healthy'];
}

export function tiles({ timeline, clients, buckets, locator, cacheHits, cacheMisses }) {
  const latest = timeline.at(-1);
  const figures = [
    ['Commands/s', amount(latest?.commands ?? null)],
    ['Latency, p99', seconds(latest?.p99 ?? null)],
    ['Clients', count(clients)],
    ['Keys', amount(sumOf(buckets, 'keys'))],
    ['Memory', bytes(sumOf(buckets, 'usedMemory'))],
    locator === null
      ? ['Buckets', count(buckets.length)]
      : ['Cache hits', percent(cacheHits / (cacheHits + cacheMisses))],
  ];
  return figures.map(([name, value]) => el('div.tile', el('dt', name), el('dd', value)));
}

export function buckets({ buckets, locator }) {
  /** Shows a value with a bar that compares it with the other buckets. The locator gets no bar. */
  const balance = (server, field, text, tone) => {
    if (server === locator || server[field] === null) return text;
    const values = buckets.map((bucket) => bucket[field] ?? 0);
    const share = server[field] / values.reduce((a, b) => a + b);
    return [
      pair(el('span', text), el('small', percent(share))),
      bar(server[field] / Math.max(...values), tone),
    ];
  };
  const row = (server) => {
    const { name, state, master, replicas, available, problem, keys, usedMemory, maxMemory } = server;
    const memory = bytes(usedMemory) + (maxMemory ? ` of ${bytes(maxMemory)}` : '');
    return [
      [el(`strong.dot.${available ? 'good' : 'bad'}`, name), ' ', el('small', state)],
      [el('code', master ?? 'none'), problem !== null && el(`p.note.${available ? 'warn' : 'bad'}`, problem)],
      replicas.length === 0
        ? el('span.muted', problem === null ? 'none' : 'unknown')
        : replicas.map(({ address, healthy }) =>
            el('div', el('code', address), !healthy && el('span.note.warn', ' down')),
          ),
      balance(server, 'keys', count(keys), 'accent'),
      balance(server, 'usedMemory', memory, usedMemory > 0.9 * maxMemory && maxMemory > 0 ? 'bad' : 'second'),
    ];
  };
  const servers = locator === null ? buckets : [...buckets, locator];
  return table(['Name', 'Master', 'Replicas', 'Keys', 'Memory'], servers.map(row));
}

export function hotKeys({ hotKeys: keys }) {
  if (keys === null) return nothing('Shown only while Redis confirms that you may list keys.');
  if (keys.length === 0) return nothing('No key that you may read has been used lately.');
  return list(
    keys.map((hot) => [
      pair(el('button.key', el('code', hot.key)), el('span', rate(hot.rate))),
      bar(hot.rate / keys[0].rate, 'accent'),
    ]),
  );
}

export function failovers({ failovers: recent, now }) {
  if (recent.length === 0) return nothing('None since this proxy started.');
  return list(
    recent.map(({ bucket, from, to, at, pauseMs }) => [
      pair(el('strong', bucket), el('small', `${span(now - at)} ago`)),
      el('code', `${from} → ${to}`),
      el('span.muted', pauseMs === null ? ', commands are held' : `, paused for ${seconds(pauseMs / 1000)}`),
    ]),
  );
}

const describeMove = ({ kind, shardKeys, from, to }) =>
  to === ''
    ? `${kind}: ${plural(shardKeys, 'shard key')} in ${from}`
    : `${plural(shardKeys, 'shard key')}, ${from} → ${to}`;

export function moves({ moves: state, now }) {
  if (state === null) return nothing('The locator does not answer.');
  const { job, batch, recent } = state;
  const progress = job?.progress;
  const items = [
    job && [
      pair(
        el('strong', job.description),
        el(
          'small',
          progress ? `${count(progress.done)} of ${count(progress.total)} ${progress.what}` : 'starting',
        ),
      ),
      bar(progress ? progress.done / progress.total : 0, 'second'),
    ],
    batch && pair(el('span', describeMove(batch)), el('span.pill.second', batch.phase)),
    ...recent
      .slice(0, RECENT_MOVES)
      .map((move) => pair(el('span', describeMove(move)), el('small', `${span(now - move.at)} ago`))),
  ].filter(Boolean);
  return items.length === 0 ? nothing('No keys have moved lately.') : list(items);
}

export function proxies({ proxies: all, now }) {
  if (all === null) return nothing('The locator does not answer.');
  const byName = (a, b) => a.host.localeCompare(b.host) || a.pid - b.pid;
  return list(
    all
      .toSorted(byName)
      .map(({ host, address, pid, alive, silentMs, startedAt }) =>
        pair(
          el(
            `span.dot.${alive ? 'good' : 'bad'}`,
            `${host} `,
            el('code', address),
            ' ',
            el('small', `pid ${pid}`),
          ),
          el('small', alive ? `up ${span(now - startedAt)}` : `silent for ${span(silentMs)}`),
        ),
      ),
  );
}

export function workers({ workers: all }) {
  const row = ({ index, pid, phase, clients }) => [
    el(`strong.dot.${phase === 'ready' ? 'good' : 'warn'}`, `worker ${index}`),
    phase,
    String(pid),
    count(clients),
  ];
  return table(['Name', 'State', 'Process', 'Clients'], all.map(row));
}

export function keyLocation({ shardKey, slot, bucket, master, databases }) {
  if (bucket === null) return el('p', el('code', shardKey), ' has no location, so the key does not exist.');
  const existence = databases?.length > 0 ? `in database ${databases.join(', ')}` : 'no';
  return facts([
    ['Bucket', el('strong', bucket)],
    ['Master', el('code', master ?? 'none')],
    ['Shard key', el('code', shardKey)],
    ...(slot === undefined ? [] : [['Slot', String(slot)]]),
    ['Exists', databases === null ? 'unknown' : existence],
  ]);
}

export function fallback({ fallback: state }) {
  const idle = state.backlogEntries > 0 ? el('span.pill.warn', 'replaying') : el('span.pill.good', 'standby');
  return facts([
    [
      'State',
      state.buckets > 0 ? el('span.pill.bad', `answering for ${plural(state.buckets, 'bucket')}`) : idle,
    ],
    ['Backlog', `${plural(state.backlogEntries, 'write')}, ${bytes(state.backlogBytes)}`],
    ['Served', count(state.served)],
    ['Refused', count(state.refused)],
    ['Replayed', count(state.replayed)],
  ]);
}

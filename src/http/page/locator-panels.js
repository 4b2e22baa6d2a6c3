/** The panels about the locator's health, and about the keys that belong together. */
import { bar, el, list, nothing, pair } from './dom.js';
import { count, percent, plural, span } from './format.js';

const ENDINGS = {
  repair: ['warn', 'until repaired'],
  operator: ['bad', 'needs a decision'],
  cause: ['second', 'can last'],
};

/** Says how many entries of a listing are left out, if any are. */
const unlisted = ({ count: all, listed }) =>
  all > listed.length && el('small', `${count(all - listed.length)} not shown. "keyferry status" lists all.`);

const part = (title, listing, content) =>
  listing.count > 0 && el('div.part', el('h3', title), content, unlisted(listing));

/** Returns the tone and the text for the page's header, or undefined when the locator has no problem. */
export function locatorProblem(state) {
  if (state === null) return undefined;
  if (state.evicting) return ['bad', 'The locator is evicting'];
  if (state.forks.count > 0) return ['warn', `${plural(state.forks.count, 'key')} in two buckets`];
  if (state.doubts.every(({ endsWith }) => endsWith === 'cause')) return undefined;
  return ['warn', state.repair === null ? 'The locator is in doubt' : 'Repairing the locator'];
}

function repair({ proxy, startedAt, scanned, total, mended }, now) {
  const who = proxy.address === undefined ? [proxy.id] : [`${proxy.host} `, el('code', proxy.address)];
  return el(
    'div.part',
    pair(el('span', el('strong', 'Repair'), ' on ', who), el('span', percent(scanned / (total || 1)))),
    bar(scanned / total, 'second'),
    el(
      'small',
      `${count(scanned)} of ${count(total)} keys, ${count(mended)} mended, for ${span(now - startedAt)}`,
    ),
  );
}

function doubts(all) {
  const rows = all.map(({ reason, bucket, endsWith }) => [
    bucket === null || reason.includes(bucket) ? reason : `${reason} (${bucket})`,
    ...ENDINGS[endsWith],
  ]);
  const distinct = [...new Map(rows.map((row) => [row[0], row])).values()];
  return el(
    'div.part',
    el('h3', 'In doubt, so lookups ask the buckets too'),
    list(distinct.map(([text, tone, ending]) => pair(el('span', text), el(`span.pill.${tone}`, ending)))),
  );
}

const fork = ({ key, db, located, other, isSettled }) => [
  pair(
    el('code', key),
    el(`span.pill.${isSettled ? 'warn' : 'bad'}`, isSettled ? `${located} is used` : 'gives errors'),
  ),
  el('small', `in ${located} and ${other}, database ${db}`),
];

export function locator({ locatorState: state, now }) {
  if (state === null) return nothing('The locator does not answer.');
  const { evicting, mayEvict, forks } = state;
  const remedy = 'Set its maxmemory-policy to noeviction.';
  return [
    evicting && el('p.part.note.bad', `It is evicting entries, so new keys are refused. ${remedy}`),
    mayEvict && !evicting && el('p.part.note.warn', `It will evict entries when it is full. ${remedy}`),
    state.inDoubt ? doubts(state.doubts) : el('p.part.dot.good', 'Not in doubt.'),
    state.repair !== null && repair(state.repair, now),
    part('Keys in two buckets', forks, list(forks.listed.map(fork))),
    forks.listed.length > 0 && el('p.note', `${forks.listed[0].remedy}.`),
  ];
}

const script = ({ problem, remedy, suspected }) => [
  el(suspected ? 'p.note' : 'p', `${problem[0].toUpperCase()}${problem.slice(1)}.`),
  el(suspected ? 'p.note' : 'p.note.warn', `${remedy}.`),
];

const broughtTogether = ({ prefix, keys, commands, frequent, remedy }) => [
  pair(el('code', prefix), el('span', plural(commands, 'command'))),
  el(
    'p.note',
    'such as ',
    keys.flatMap((key, i) => [i > 0 && ', ', el('code', key)]),
  ),
  el(frequent ? 'p.note.warn' : 'p.note', `${remedy}.`),
];

export function together({ locatorState: state }) {
  if (state === null) return nothing('The locator does not answer.');
  const { rules, scripts, crossBucket } = state;
  return [
    part(
      'Keep-together rules',
      rules,
      el(
        'p.rules',
        rules.listed.map((rule) => el('code', rule)),
      ),
    ) || el('p.part.muted', 'There is no keep-together rule.'),
    part('Keys that scripts do not declare', scripts, list(scripts.listed.map(script))),
    part('Keys that keep being brought together', crossBucket, list(crossBucket.listed.map(broughtTogether))),
  ];
}

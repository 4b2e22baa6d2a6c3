import { Chart, linearAxis, timeAxis } from './chart.js';
import { byId, el, show } from './dom.js';
import { amount, seconds, span } from './format.js';
import * as locatorPanels from './locator-panels.js';
import * as panels from './panels.js';

const POLL_MS = 1000;
const TIMEOUT_MS = 15_000;

const charts = [
  new Chart(
    'throughput',
    [
      { field: 'commands', label: 'commands', tone: 'accent' },
      { field: 'errors', label: 'errors', tone: 'bad' },
    ],
    amount,
    linearAxis,
  ),
  new Chart(
    'latency',
    [
      { field: 'p99', label: 'p99', tone: 'second' },
      { field: 'p50', label: 'p50', tone: 'accent' },
    ],
    seconds,
    timeAxis,
  ),
];

async function ask(path) {
  // The URL is rebuilt without credentials: the page's URL may hold a password, which fetch refuses.
  const response = await fetch(new URL(path, location.origin + location.pathname), {
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  const body = await response.json().catch(() => ({ error: `status ${response.status}` }));
  if (!response.ok) throw new Error(body.error);
  return body;
}

function showHealth(tone, text) {
  byId('health').className = `pill ${tone}`;
  show('health', text);
  document.title = tone === 'good' ? 'keyferry' : `${text} – keyferry`;
}

function showIf(wanted, id, content) {
  byId(id).closest('section').hidden = !wanted;
  if (wanted) show(id, content());
}

function render(status) {
  showHealth(...panels.health(status));
  show(
    'about',
    `${status.mode} mode · version ${status.version} · up ${span(status.now - status.startedAt)}`,
  );
  show('tiles', panels.tiles(status));
  for (const chart of charts) chart.draw(status.timeline);
  show('buckets', panels.buckets(status));
  show('hot-keys', panels.hotKeys(status));
  show('failovers', panels.failovers(status));
  showIf(status.locator !== null, 'locator', () => locatorPanels.locator(status));
  showIf(status.locator !== null, 'together', () => locatorPanels.together(status));
  showIf(status.locator !== null, 'moves', () => panels.moves(status));
  showIf(status.locator !== null, 'proxies', () => panels.proxies(status));
  showIf(status.fallback !== null, 'fallback', () => panels.fallback(status));
  showIf(status.workersWanted > 1, 'workers', () => panels.workers(status));
}

async function poll() {
  let problem = '';
  try {
    render(await ask('status'));
  } catch (error) {
    problem = `The figures below are not current: ${error.message}`;
    showHealth('bad', 'No status');
  }
  show('problem', problem);
  byId('problem').hidden = problem === '';
  document.querySelector('main').classList.toggle('stale', problem !== '');

  // A hidden page stops polling until it is visible again.
  if (document.hidden) document.addEventListener('visibilitychange', poll, { once: true });
  else setTimeout(poll, POLL_MS);
}

let searches = 0;

async function locate() {
  const search = ++searches;
  const answer = await ask(`locate?key=${encodeURIComponent(byId('key').value.toWellFormed())}`).then(
    panels.keyLocation,
    (error) => el('p.note.bad', error.message),
  );
  if (search === searches) show('whereabouts', answer);
}

byId('locate').addEventListener('submit', (event) => {
  event.preventDefault();
  locate();
});

byId('hot-keys').addEventListener('click', ({ target }) => {
  const key = target.closest('.key');
  if (key === null) return;
  byId('key').value = key.textContent;
  locate();
});

poll();

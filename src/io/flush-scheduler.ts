import { performance } from 'node:perf_hooks';

/** An object that collects writes during a turn of the event loop, and sends them together at its end. */
export interface Flushable {
  flush(): void;
}

let backends: Flushable[] = [];
let clients: Flushable[] = [];
let scheduled = false;
/** When `flushBackendsIfDue` first found commands waiting, or 0. */
let waitingSince = 0;
const MAX_WAIT_MS = 0.3;
/** Bytes read from clients since the last flush. More than the limit would not stay in the CPU cache. */
let waitingBytes = 0;
const MAX_WAITING_BYTES = 128 * 1024;
let flushingEarly = false;

function flushBackends(): void {
  const due = backends;
  backends = [];
  waitingSince = 0;
  waitingBytes = 0;
  for (const item of due) item.flush();
}

function endTurn(): void {
  // Backends are flushed first, so that Redis works while the replies are written. They are flushed again
  // because writing replies can resume clients that have more commands. Anything added later waits for the
  // next turn, so that other I/O is not starved.
  flushBackends();
  const due = clients;
  clients = [];
  for (const item of due) item.flush();
  flushBackends();

  scheduled = false;
  if (backends.length + clients.length > 0) schedule();
}

function schedule(): void {
  if (scheduled) return;
  scheduled = true;
  setImmediate(endTurn);
}

/** Flushes a backend at the end of this turn. The caller must not add an item that is already waiting. */
export function flushBackendLater(item: Flushable): void {
  backends.push(item);
  schedule();
}

/** Flushes a client at the end of this turn. The caller must not add an item that is already waiting. */
export function flushClientLater(item: Flushable): void {
  clients.push(item);
  schedule();
}

/** The shortest time that a timer can wait. */
const SHORT_DELAY_MS = 1;

let delayedCallbacks: (() => void)[] = [];

function runDelayedCallbacks(): void {
  const due = delayedCallbacks;
  delayedCallbacks = [];
  for (const callback of due) callback();
}

/** Calls back within about a millisecond, on a timer that all callers share. */
export function afterShortDelay(callback: () => void): void {
  if (delayedCallbacks.push(callback) === 1) setTimeout(runDelayedCallbacks, SHORT_DELAY_MS);
}

/**
 * Flushes the backends before the turn ends, if commands have waited too long or too many bytes are waiting.
 * Call it between two clients' reads. Without it, Redis would be idle in a long turn until all clients had
 * been read, and the proxy would then be idle until Redis had answered them all.
 */
export function flushBackendsIfDue(bytesRead: number): void {
  waitingBytes += bytesRead;
  if (backends.length === 0) return;
  const now = performance.now();
  if (waitingSince === 0) waitingSince = now;
  if (now - waitingSince <= MAX_WAIT_MS && waitingBytes < MAX_WAITING_BYTES) return;
  flushingEarly = true;
  flushBackends();
  flushingEarly = false;
}

/** Calls back once the data that has already arrived on any socket has been read. Call it from a flush. */
export function afterNextPoll(callback: () => void): void {
  // Node polls the sockets between one turn's end and the next. During an early flush, the current turn has
  // not ended yet, so one setImmediate would run before the poll.
  if (flushingEarly) setImmediate(() => setImmediate(callback));
  else setImmediate(callback);
}

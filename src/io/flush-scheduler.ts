import { performance } from 'node:perf_hooks';

/** Something that gathers work during a turn of the event loop and does it in one go at the end. */
export interface Flushable {
  flush(): void;
}

let backends: Flushable[] = [];
let clients: Flushable[] = [];
let scheduled = false;
/** When `hurryBackends` first found commands waiting, or 0. */
let waitingSince = 0;
const LONGEST_WAIT_MS = 0.3;
/** Bytes read from clients since the last flush. Past the limit they would leave the processor's cache. */
let waitingBytes = 0;
const MOST_WAITING_BYTES = 128 * 1024;
let hurrying = false;

function flushBackends(): void {
  const due = backends;
  backends = [];
  waitingSince = 0;
  waitingBytes = 0;
  for (const item of due) item.flush();
}

function endTurn(): void {
  // Backends go first, so that Redis works while the replies are written. Writing replies lets clients send
  // more, so they go once more. Whatever is added after that waits for the next turn, and starves no one.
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

/** The caller sees to it that it is listed only once. */
export function flushBackendLater(item: Flushable): void {
  backends.push(item);
  schedule();
}

/** The caller sees to it that it is listed only once. */
export function flushClientLater(item: Flushable): void {
  clients.push(item);
  schedule();
}

/** The shortest time that a timer can wait. */
const SOON_MS = 1;

let soonCallbacks: (() => void)[] = [];

function runSoonCallbacks(): void {
  const due = soonCallbacks;
  soonCallbacks = [];
  for (const callback of due) callback();
}

/** Calls back within about a millisecond, on a timer that all callers share. */
export function soon(callback: () => void): void {
  if (soonCallbacks.push(callback) === 1) setTimeout(runSoonCallbacks, SOON_MS);
}

/**
 * Call it between two clients' reads. In a long turn it sends the commands so far on their way, so that Redis
 * does not stand idle until all clients have been read, and the proxy then until all have been answered.
 */
export function hurryBackends(bytesRead: number): void {
  waitingBytes += bytesRead;
  if (backends.length === 0) return;
  const now = performance.now();
  if (waitingSince === 0) waitingSince = now;
  if (now - waitingSince <= LONGEST_WAIT_MS && waitingBytes < MOST_WAITING_BYTES) return;
  hurrying = true;
  flushBackends();
  hurrying = false;
}

/** Calls back once all that has arrived on any socket by now has been read. Call it from a flush. */
export function afterNextPoll(callback: () => void): void {
  // The sockets are polled between one turn's end and the next. In a hurry, this turn's end is still to come.
  if (hurrying) setImmediate(() => setImmediate(callback));
  else setImmediate(callback);
}

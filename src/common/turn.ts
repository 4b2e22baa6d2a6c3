/** Something that gathers work during a turn of the event loop and does it in one go at the end. */
export interface Flushable {
  flush(): void;
}

let backends: Flushable[] = [];
let clients: Flushable[] = [];
let scheduled = false;

function flushBackends(): void {
  const due = backends;
  backends = [];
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

/** A RESP2 and RESP3 reader for tests. It shares no code with the proxy's, so that it can check it. */

export class RespError {
  constructor(readonly message) {}
}

/** A RESP3 push. */
export class Push {
  constructor(readonly items) {}
}

export function encode(args) {
  const parts = args.map((arg) => (Buffer.isBuffer(arg) ? arg : Buffer.from(String(arg), 'latin1')));
  return Buffer.concat([
    Buffer.from(`*${parts.length}\r\n`),
    ...parts.flatMap((part) => [Buffer.from(`$${part.length}\r\n`), part, Buffer.from('\r\n')]),
  ]);
}

/**
 * Reads one value at `start`. Returns `{ value, end }`, or `{ need }`: the least length at which to try again.
 * Strings have one character for each byte, and a map becomes a Map.
 */
export function decode(buffer, start = 0) {
  const lineEnd = buffer.indexOf('\r\n', start);
  if (lineEnd < 0) return { need: buffer.length + 1 };
  const type = String.fromCharCode(buffer[start]);
  const line = buffer.toString('latin1', start + 1, lineEnd);
  let end = lineEnd + 2;

  if (type === '+' || type === ',' || type === '(') return { value: line, end };
  if (type === '-') return { value: new RespError(line), end };
  if (type === ':') return { value: Number(line), end };
  if (type === '#') return { value: line === 't', end };
  if (type === '_' || line === '-1') return { value: null, end };
  if (type === '$' || type === '=') {
    const bodyEnd = end + Number(line);
    if (bodyEnd + 2 > buffer.length) return { need: bodyEnd + 2 };
    return { value: buffer.toString('latin1', type === '=' ? end + 4 : end, bodyEnd), end: bodyEnd + 2 };
  }
  if (!'*~>%'.includes(type)) throw new Error(`not RESP: ${JSON.stringify(type + line)}`);

  const items = [];
  while (items.length < Number(line) * (type === '%' ? 2 : 1)) {
    const item = decode(buffer, end);
    if (item.need) return item;
    items.push(item.value);
    end = item.end;
  }
  if (type !== '%') return { value: type === '>' ? new Push(items) : items, end };
  return { value: new Map(items.flatMap((item, i) => (i % 2 ? [] : [[item, items[i + 1]]]))), end };
}

/**
 * Lists of names travel to and from scripts as one string, each name after its length in four bytes: a thousand
 * separate arguments cost the mover more than they cost Redis. A name has one character for each byte.
 */

export function pack(names: readonly string[]): Buffer {
  // One conversion for the whole list costs a fraction of one for each name.
  let text = '';
  for (const name of names) {
    const { length } = name;
    text +=
      String.fromCharCode(length >>> 24, (length >>> 16) & 0xff, (length >>> 8) & 0xff, length & 0xff) + name;
  }
  return Buffer.from(text, 'latin1');
}

export function unpack(packed: Buffer): string[] {
  const text = packed.toString('latin1');
  const names: string[] = [];
  for (let position = 0; position < packed.length; ) {
    const end = position + 4 + packed.readUInt32BE(position);
    names.push(text.slice(position + 4, end));
    position = end;
  }
  return names;
}

/**
 * The same two functions, for scripts, and one that gives a command a long list in few calls. Each new string costs
 * Lua a lookup in its table of strings, so they make as few as they can.
 */
export const LUA_PACKING = `
local function pack(names)
  local parts, headers = {}, {}
  for i = 1, #names do
    local size = #names[i]
    if not headers[size] then headers[size] = struct.pack('>I4', size) end
    parts[2 * i - 1], parts[2 * i] = headers[size], names[i]
  end
  return table.concat(parts)
end
local function unpacked(packed)
  local names, count, position, read = {}, 0, 1, struct.unpack
  while position <= #packed do
    count = count + 1
    names[count], position = read('>I4c0', packed, position)
  end
  return names
end
local function inRuns(command, list, visit)
  for first = 1, #list, 2000 do
    local reply = redis.call(command, unpack(list, first, math.min(first + 1999, #list)))
    if visit then visit(reply, first - 1) end
  end
end`;

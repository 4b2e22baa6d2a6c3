/**
 * Packs latin1 names into one buffer, each preceded by its length in four bytes. Scripts take and return
 * lists in this form, because a thousand separate arguments cost the mover more than they cost Redis.
 */

export function pack(names: readonly string[]): Buffer {
  // Converting the whole list at once is much cheaper than converting each name.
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
 * Defines `pack` and `unpacked` for scripts, and `inRuns`, which passes a long list to a command in few
 * calls. They create as few strings as possible, because Lua looks each new string up in its string table.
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

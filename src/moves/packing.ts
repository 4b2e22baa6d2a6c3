/**
 * Lists of names travel to and from scripts as one string, each name after its length in four bytes: a thousand
 * separate arguments cost the mover more than they cost Redis. A name has one character for each byte.
 */

export function pack(names: readonly string[]): Buffer {
  const packed = Buffer.allocUnsafe(names.reduce((size, name) => size + 4 + name.length, 0));
  let position = 0;
  for (const name of names) {
    position = packed.writeUInt32BE(name.length, position);
    position += packed.write(name, position, 'latin1');
  }
  return packed;
}

export function unpack(packed: Buffer): string[] {
  const names: string[] = [];
  for (let position = 0; position < packed.length; ) {
    const end = position + 4 + packed.readUInt32BE(position);
    names.push(packed.toString('latin1', position + 4, end));
    position = end;
  }
  return names;
}

/** The same two functions, for scripts, and one that gives a command a long list in few calls. */
export const LUA_PACKING = `
local function pack(names)
  local parts = {}
  for i, name in ipairs(names) do parts[i] = struct.pack('>I4', #name) .. name end
  return table.concat(parts)
end
local function unpacked(packed)
  local names, position = {}, 1
  while position <= #packed do
    local size = struct.unpack('>I4', packed, position)
    names[#names + 1] = string.sub(packed, position + 4, position + 3 + size)
    position = position + 4 + size
  end
  return names
end
local function inRuns(command, list, visit)
  for first = 1, #list, 2000 do
    local reply = redis.call(command, unpack(list, first, math.min(first + 1999, #list)))
    if visit then visit(reply, first - 1) end
  end
end`;

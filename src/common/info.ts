/** Reads replies to INFO. */

/** Returns the fields of each section, keyed by the section's name as Redis writes it. */
export function parseInfo(info: string): Map<string, Map<string, string>> {
  const sections = new Map<string, Map<string, string>>();
  let fields = new Map<string, string>();
  for (const line of info.split(/\r?\n/)) {
    const colon = line.indexOf(':');
    if (line.startsWith('# ')) {
      fields = sections.get(line.slice(2)) ?? new Map();
      sections.set(line.slice(2), fields);
    } else if (colon > 0) {
      fields.set(line.slice(0, colon), line.slice(colon + 1));
    }
  }
  return sections;
}

/** Returns the fields of all sections in one object. */
export function infoFields(info: string): Record<string, string> {
  return Object.fromEntries([...parseInfo(info).values()].flatMap((fields) => [...fields]));
}

/** Returns one field without parsing the whole reply, which keeps health checks and location lookups cheap. */
export function infoField(info: string, name: string): string | undefined {
  return new RegExp(`^${name}:(.*?)\r?$`, 'm').exec(info)?.[1];
}

/** Parses a value such as `keys=1,expires=0,avg_ttl=0`. */
export function infoPairs(value: string): Record<string, string> {
  return Object.fromEntries([...value.matchAll(/([^=,]+)=([^,]*)/g)].map((match) => match.slice(1)));
}

/** Parses each numbered field, such as `db0` or `slave1`, and keys the results by number. */
export function numberedFields(info: string, prefix: string): Map<number, Record<string, string>> {
  const fields = [...info.matchAll(new RegExp(`^${prefix}(\\d+):(.*?)\r?$`, 'gm'))];
  return new Map(fields.map(([, number, value = '']) => [Number(number), infoPairs(value)]));
}

/** Returns the number of keys in each database that is not empty. */
export function keyspaceOf(info: string): Map<number, number> {
  return new Map([...numberedFields(info, 'db')].map(([db, { keys }]) => [db, Number(keys)]));
}

export function keyCountOf(info: string): number {
  return [...keyspaceOf(info).values()].reduce((sum, keys) => sum + keys, 0);
}

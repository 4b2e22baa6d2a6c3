/** Reads replies to INFO. */

/** The fields of each section, by the section's name as Redis writes it. */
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

/** The fields of all sections together. */
export function infoFields(info: string): Record<string, string> {
  return Object.fromEntries([...parseInfo(info).values()].flatMap((fields) => [...fields]));
}

/** One field. This is cheaper than parsing the whole reply, which matters for health checks and location lookups. */
export function infoField(info: string, name: string): string | undefined {
  return new RegExp(`^${name}:(.*?)\r?$`, 'm').exec(info)?.[1];
}

/** The parts of a value such as `keys=1,expires=0,avg_ttl=0`. */
export function infoPairs(value: string): Record<string, string> {
  return Object.fromEntries([...value.matchAll(/([^=,]+)=([^,]*)/g)].map((match) => match.slice(1)));
}

/** The parts of each numbered field, such as `db0` or `slave1`, by its number. */
export function numberedFields(info: string, prefix: string): Map<number, Record<string, string>> {
  const fields = [...info.matchAll(new RegExp(`^${prefix}(\\d+):(.*?)\r?$`, 'gm'))];
  return new Map(fields.map(([, number, value = '']) => [Number(number), infoPairs(value)]));
}

/** The number of keys in each database that has some. */
export function keyspaceOf(info: string): Map<number, number> {
  return new Map([...numberedFields(info, 'db')].map(([db, { keys }]) => [db, Number(keys)]));
}

export function keyCountOf(info: string): number {
  return [...keyspaceOf(info).values()].reduce((sum, keys) => sum + keys, 0);
}

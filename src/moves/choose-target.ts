/** Chooses the bucket into which the keys of one command are moved. */

const KB = 1024;
/** Up to this many bytes are moved into a group's bucket without measuring the group, which would take a scan. */
const MAX_UNMEASURED_BYTES = 4 * KB;
/**
 * While a client is scanning, up to this many bytes move in the direction that SCAN cannot miss, even if the
 * other direction is cheaper.
 */
const MAX_FORWARD_BYTES = 64 * KB;

/** The keys of the command that are in one bucket. */
export interface Side<Place> {
  readonly place: Place;
  /** The size of these keys. Undefined if they include a group that has not been measured. */
  readonly bytes: number | undefined;
  /** The cost of moving these keys in addition to their size, in kilobytes. */
  readonly penaltyKb: number;
  /** A script needs one of these keys to stay with keys that the script does not declare. */
  readonly isPinned?: boolean;
}

export interface TargetOptions<Place> {
  /** The buckets that may receive keys, in the order in which SCAN goes through them. */
  readonly open: readonly Place[];
  readonly maxBytes: number;
  /** The bucket to choose if possible, because a client is watching keys there. */
  readonly preferred: Place | undefined;
  readonly isScanning: boolean;
  /**
   * Which of several equally good buckets wins. The caller must alternate this, or all keys would drift to one bucket.
   */
  readonly tiesGoTo: 'first' | 'last';
}

/**
 * Returns the target bucket. `measure` means that the groups must be measured first. `too large` and `pinned`
 * say why no bucket can be the target.
 */
export function chooseTarget<Place>(
  sides: readonly Side<Place>[],
  { open, maxBytes, preferred, isScanning, tiesGoTo }: TargetOptions<Place>,
): { readonly to: Place } | 'measure' | 'too large' | 'pinned' {
  const leaving = (to: Place): Side<Place>[] => sides.filter(({ place }) => place !== to);
  const bytesTo = (to: Place): number =>
    leaving(to).reduce((sum, { bytes }) => sum + (bytes ?? Number.POSITIVE_INFINITY), 0);
  // Sizes within the same kilobyte tie, so that small keys go the same way and share a batch.
  const costTo = (to: Place): number =>
    leaving(to).reduce((sum, { penaltyKb }) => sum + penaltyKb, Math.ceil(bytesTo(to) / KB));

  const own = open.filter((place) => sides.some((side) => side.place === place));
  const allowed = (own.length > 0 ? own : open).filter((to) => !leaving(to).some(({ isPinned }) => isPinned));
  if (allowed.length === 0 && open.length > 0) return 'pinned';
  const candidates = allowed.filter((to) => bytesTo(to) <= maxBytes);
  const last = own.at(-1);
  if (isScanning && last !== undefined && candidates.includes(last) && costTo(last) * KB <= MAX_FORWARD_BYTES)
    return { to: last };

  const wanted = preferred !== undefined && allowed.includes(preferred) ? preferred : undefined;
  if (wanted !== undefined && candidates.includes(wanted)) return { to: wanted };
  const [cheapest] = (tiesGoTo === 'first' ? candidates : candidates.toReversed()).sort(
    (a, b) => costTo(a) - costTo(b),
  );
  if (sides.some(({ bytes }) => bytes === undefined)) {
    const isCheap = cheapest !== undefined && bytesTo(cheapest) <= MAX_UNMEASURED_BYTES;
    if (!isCheap || wanted !== undefined || (isScanning && cheapest !== last && allowed.length > 1))
      return 'measure';
  }
  return cheapest === undefined ? 'too large' : { to: cheapest };
}

export type OnMove = () => Promise<void> | void;

/** The callbacks to run when keys move. `Name` identifies what moves as a unit: a shard key or a hash slot. */
export class MoveListeners<Name> {
  private readonly listeners = new Map<Name, Set<OnMove>>();

  get names(): Name[] {
    return [...this.listeners.keys()];
  }

  has(name: Name): boolean {
    return this.listeners.has(name);
  }

  /** Adds a listener for these names, and returns the function that removes it. */
  add(names: readonly Name[], onMove: OnMove): () => void {
    for (const name of names) this.listeners.set(name, (this.listeners.get(name) ?? new Set()).add(onMove));
    return () => {
      for (const name of names) {
        const listeners = this.listeners.get(name);
        if (listeners?.delete(onMove) && listeners.size === 0) this.listeners.delete(name);
      }
    };
  }

  /** Calls each listener of these names once, and waits for all of them. */
  async notify(names: Iterable<Name>): Promise<void> {
    if (this.listeners.size === 0) return;
    const listeners = new Set([...names].flatMap((name) => [...(this.listeners.get(name) ?? [])]));
    await Promise.all([...listeners].map((onMove) => onMove()));
  }
}

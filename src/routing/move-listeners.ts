export type OnMove = () => Promise<void> | void;

/** The callbacks to run when keys move. `Name` identifies what moves as a unit: a shard key or a hash slot. */
export class MoveListeners<Name> {
  private readonly watchers = new Map<Name, Set<OnMove>>();

  get names(): Name[] {
    return [...this.watchers.keys()];
  }

  has(name: Name): boolean {
    return this.watchers.has(name);
  }

  /** Adds a listener for these names, and returns the function that removes it. */
  add(names: readonly Name[], onMove: OnMove): () => void {
    for (const name of names) this.watchers.set(name, (this.watchers.get(name) ?? new Set()).add(onMove));
    return () => {
      for (const name of names) {
        const watchers = this.watchers.get(name);
        if (watchers?.delete(onMove) && watchers.size === 0) this.watchers.delete(name);
      }
    };
  }

  /** Calls each listener of these names once, and waits for all of them. */
  async tell(names: Iterable<Name>): Promise<void> {
    if (this.watchers.size === 0) return;
    const watchers = new Set([...names].flatMap((name) => [...(this.watchers.get(name) ?? [])]));
    await Promise.all([...watchers].map((onMove) => onMove()));
  }
}

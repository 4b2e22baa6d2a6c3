export type OnMove = () => Promise<void> | void;

/** Who wants to be told when something moves, by the name of what moves together. */
export class MoveListeners<Name> {
  private readonly watchers = new Map<Name, Set<OnMove>>();

  get names(): Name[] {
    return [...this.watchers.keys()];
  }

  has(name: Name): boolean {
    return this.watchers.has(name);
  }

  /** Returns the function that ends it. */
  add(names: readonly Name[], onMove: OnMove): () => void {
    for (const name of names) this.watchers.set(name, (this.watchers.get(name) ?? new Set()).add(onMove));
    return () => {
      for (const name of names) {
        const watchers = this.watchers.get(name);
        if (watchers?.delete(onMove) && watchers.size === 0) this.watchers.delete(name);
      }
    };
  }

  /** Tells each of their watchers once, and waits for them all. */
  async tell(names: Iterable<Name>): Promise<void> {
    if (this.watchers.size === 0) return;
    const watchers = new Set([...names].flatMap((name) => [...(this.watchers.get(name) ?? [])]));
    await Promise.all([...watchers].map((onMove) => onMove()));
  }
}

interface Member<Item, Result> {
  item: Item;
  resolve(result: Result | Promise<Result>): void;
}

/**
 * Work of one kind that comes while such work is running is done together afterwards. If a group fails, each member is
 * done by itself, so that one's fault is not the others'.
 */
export class Groups<Item, Result> {
  readonly #waiting = new Map<string, Member<Item, Result>[]>();

  constructor(
    /** Gives a result for each item, in their order. */
    readonly work: (items: Item[]) => Promise<Result[]>,
    readonly largest: number,
  ) {}

  add(kind: string, item: Item): Promise<Result> {
    return new Promise((resolve) => {
      if (this.#waiting.get(kind)?.push({ item, resolve })) return;
      const waiting = [{ item, resolve }];
      this.#waiting.set(kind, waiting);
      void this.#drain(kind, waiting);
    });
  }

  async #drain(kind: string, waiting: Member<Item, Result>[]): Promise<void> {
    while (waiting.length > 0) await this.#run(waiting.splice(0, this.largest));
    this.#waiting.delete(kind);
  }

  async #run(members: Member<Item, Result>[]): Promise<void> {
    try {
      const results = await this.work(members.map(({ item }) => item));
      for (const [place, result] of results.entries()) members[place]?.resolve(result);
    } catch (error) {
      if (members.length === 1) members[0]?.resolve(Promise.reject(error));
      else await Promise.all(members.map((member) => this.#run([member])));
    }
  }
}

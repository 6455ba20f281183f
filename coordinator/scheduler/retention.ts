import type { Store } from "../store/store.js";

const AT_ONCE = 200;

/**
 * Expires ended triggers, and takes their jobs from the log once no node needs them. A node that has been away for
 * longer than the log is kept will have to invalidate everything.
 */
export async function sweep(store: Store, keep: { triggersMs: number; logMs: number }): Promise<void> {
  const expired = (tables = store.read) =>
    tables.triggers.expirable(Date.now() - keep.triggersMs, Date.now() - keep.logMs, AT_ONCE);
  while ((await expired()).length > 0) {
    await store.write(async (tx) => {
      for (const trigger of await expired(tx)) await tx.triggers.update(trigger, { ...trigger, deleted: true });
    });
  }

  const disposable = (tables = store.read) => tables.triggers.disposable(Date.now() - keep.logMs, AT_ONCE);
  while ((await disposable()).length > 0) {
    await store.write(async (tx) => {
      const triggers = await disposable(tx);
      const missed = triggers.filter(({ action, totals }) => action !== "preposition" && totals.nodesBehind > 0);
      await tx.nodes.resetThoseBehind(
        missed.map(({ seq }) => seq),
        "it was away for longer than the log is kept",
      );
      await tx.triggers.dispose(triggers.map(({ seq }) => seq));
    });
  }
}

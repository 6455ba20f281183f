/**
 * Reads the history of a run, and gives every broken promise. All times are on the test's monotonic clock.
 *
 * - `removals`: { url, versions: { path: the version that the origin had when it was sent }, completeAt }
 * - `reads`: { node, path, version, askedReadyAt, at }, each made straight after its node said that it was ready
 * - `answers`: { node, path, version, at }, the origin's answers to the caches
 * - `thaws`: { node, from, at }, when an agent was frozen and when it was let go on
 * - `titles`: { size, preposition, purge, heldBefore }, with URLs of triggers, and the nodes that held it all before its purge
 * - `accepted`: the URLs that came with a 201; `final`: by URL, { state, reason, nodes } once all faults have been mended
 */
export function check(history, allowanceMs) {
  return [...lostTriggers(history), ...staleReads(history, allowanceMs), ...wrongCounts(history)];
}

function lostTriggers({ accepted, final }) {
  return accepted.flatMap((url) => {
    const { state, reason = "" } = final.get(url) ?? {};
    return state === "complete" && !reason.includes("catch up") ? [] : [`lost: ${url} is ${state ?? "gone"} ${reason}`];
  });
}

/** The reads that came after a removal of an older version of their object had completed. */
export function constrainedReads({ reads, removals }) {
  const byPath = new Map();
  for (const { versions, completeAt } of removals.filter((removal) => removal.completeAt)) {
    for (const [path, version] of Object.entries(versions))
      byPath.set(path, [...(byPath.get(path) ?? []), { version, completeAt }]);
  }
  return reads.flatMap((read) => {
    const before = (byPath.get(read.path) ?? []).filter(({ completeAt }) => completeAt < read.askedReadyAt);
    return before.length > 0 ? [{ ...read, least: Math.max(...before.map(({ version }) => version)) }] : [];
  });
}

/** For each stale read, how long after the old body had last landed on a node with a running agent it was made. */
export function staleness(history) {
  return constrainedReads(history)
    .filter(({ version, least }) => version < least)
    .map((read) => {
      const sameNode = ({ node }) => node === read.node;
      const landed =
        history.answers.findLast((one) => sameNode(one) && one.path === read.path && one.version === read.version)
          ?.at ?? 0;
      const thawed =
        history.thaws.find((thaw) => sameNode(thaw) && thaw.from < landed + 100 && thaw.at > landed)?.at ?? 0;
      return { ...read, lateMs: read.at - Math.max(landed, thawed) };
    });
}

function staleReads(history, allowanceMs) {
  return staleness(history)
    .filter(({ lateMs }) => lateMs > allowanceMs)
    .map(
      ({ node, path, version, least, lateMs }) =>
        `stale: ${node} served version ${version} of ${path}, not ${least}, ${Math.round(lateMs)} ms after it landed`,
    );
}

function wrongCounts({ titles, final }) {
  return titles.flatMap(({ size, preposition, purge, heldBefore }) => {
    const counts = [preposition, purge].flatMap((url) =>
      (final.get(url)?.nodes ?? []).map((node) => ({ url, ...node })),
    );
    const isWrong = ({ url, "node-id": node, "objects-count": count, "lower-bound": inexact }) =>
      count > size || (heldBefore.includes(node) && count !== size && !(url === purge && inexact));
    return counts
      .filter(isWrong)
      .map((one) => `count: ${one["node-id"]} counted ${one["objects-count"]} of ${size} in ${one.url}`);
  });
}

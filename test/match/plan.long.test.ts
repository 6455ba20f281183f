import { join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { IndexFile } from "../../dist/agent/index/index-file.js";
import { IndexSearch } from "../../dist/agent/index/search.js";
import { formatKey, keyOf, keyOfUrl, parseUrl } from "../../dist/shared/match/url.js";
import { matcher } from "../../dist/shared/selectors/matcher.js";
import { plan } from "../../dist/shared/selectors/plan.js";
import { scratchFolder } from "../harness/scratch.js";

const HOSTS = ["a.example", "b.example"];
const search =
  (kind) =>
  (text, flags = {}) => ({ kind, text, caseSensitive: false, withQuery: false, ...flags });
const [regex, pattern] = [search("regex"), search("pattern")];

function indexOf(urls, rowsPerFence = undefined) {
  const { entries } = IndexFile.create(join(scratchFolder(), "index.db"), "", rowsPerFence);
  onTestFinished(() => entries.db.close());
  entries.apply(urls.map((url) => ({ id: url, url, size: 1 })));
  return new IndexSearch(entries, rowsPerFence);
}

const found = (index, selectors) =>
  [...new Set([...index.run(plan(selectors, HOSTS))].flat().map(({ id }) => id))].sort();

test.each([
  [pattern("https://a.example/Film/*.ts"), ["range /film/"]],
  [pattern("/logo.*"), ["range /logo.", "range /logo."]],
  [regex("^https?://a\\.example/film/"), ["range /film/"]],
  [regex("^https://a.example/(one|two)/"), ["range /one/", "range /two/"]],
  [regex("^/films?/"), ["range /film/", "range /films/", "range /film/", "range /films/"]],
  [pattern("https://a.example/*.vtt"), ["literal .vtt"]],
  [regex("/trailer-[0-9]+"), ["literal /trailer-", "literal /trailer-"]],
  [regex("/hd/[0-9]+\\.m4s?x[ab]/trailer"), ["literal /trailer,/hd/", "literal /trailer,/hd/"]],
  [regex("^/a/|\\.vtt$"), ["scan", "scan"]],
])("%o is planned as %o", (selector, steps) => {
  expect(
    plan([selector], HOSTS).map((step) => [step.kind, step.prefix ?? step.literals?.join()].filter(Boolean).join(" ")),
  ).toEqual(steps);
});

test("many regexes share one scan", () => {
  const selectors = Array.from({ length: 100 }, (_, number) => regex(`[a-z]${number}$`));
  expect(plan(selectors, ["a.example"]).map(({ kind }) => kind)).toEqual(["scan"]);
});

test.each([
  ["a URL", { kind: "keys", keys: ["a.example/film/7"] }, 1],
  ["a pattern with a prefix", pattern("https://a.example/film/*"), 10],
  ["a regex with a prefix", regex("^/film/[0-4]"), 5],
])("%s reads only its own keys of the table", (_, selector, hits) => {
  const others = Array.from(
    { length: 20_000 },
    (_, number) => `http://a.example/${number % 2 ? "archive" : "news"}/${number}`,
  );
  const index = indexOf([...others, ...Array.from({ length: 10 }, (_, number) => `http://a.example/film/${number}`)]);
  const prepare = vi.spyOn(index.entries.db, "prepare");

  const batches = [...index.run(plan([selector], ["a.example"]))];
  expect(batches.map((rows) => rows.length)).toEqual([hits]);
  for (const [sql] of [...prepare.mock.calls]) {
    const values = sql.includes("?") ? sql.match(/\?/g).map(() => "0") : { host: 1, after: "", last: "" };
    expect(
      index.entries.db
        .prepare(`EXPLAIN QUERY PLAN ${sql}`)
        .all(values)
        .map(({ detail }) => detail),
    ).toEqual([
      expect.stringMatching(
        /^SEARCH entries USING (PRIMARY KEY|(COVERING )?INDEX fences) \(host=\? AND (path=\? AND query=\?|path>\? AND path<\?)/,
      ),
    ]);
  }
});

test.each([1, 40])("%i keys at a time find their own entries, by case, query and host", (atOnce) => {
  const targets = ["/a", "/A", "/a?x", "/a?X", "/a?x?y", "/ab", "/a%22b", "/a_", "/a'", "/a?x=%5C"];
  const stored = HOSTS.flatMap((host) => targets.map((target) => `http://${host}${target}`));
  const index = indexOf(stored);
  const absent = Array.from({ length: atOnce - 1 }, (_, number) => `a.example/a${number}`);
  for (const url of stored) {
    const keys = [...absent, ...absent.map((key) => key.replace("a.", "b.")), url.slice("http://".length)];
    expect(found(index, [{ kind: "keys", keys }])).toEqual([url]);
  }
});

const textOf = (...pieces) => fc.array(fc.constantFrom(...pieces), { maxLength: 5 }).map((chosen) => chosen.join(""));
const urls = fc
  .sample(
    fc.tuple(
      fc.constantFrom(...HOSTS, "c.example"),
      textOf("a", "A", "ab", "abc", "/", "_", "%20", "1", ".", "?", "a.example"),
    ),
    { seed: 1, numRuns: 600 },
  )
  .map(([host, target]) => `http://${host}/${target}`);

const atom = fc.constantFrom(
  "a",
  "B",
  "abc",
  "/",
  "_",
  "%20",
  ".",
  "\\.",
  "\\?",
  "[ab]",
  "[^a]",
  "\\d",
  "^",
  "$",
  "\\b",
);
const { expression } = fc.letrec((tie) => ({
  expression: fc.oneof(
    { maxDepth: 3 },
    atom,
    fc.array(tie("expression"), { minLength: 2, maxLength: 4 }).map((items) => items.join("")),
    fc.tuple(tie("expression"), tie("expression")).map(([one, other]) => `(${one}|${other})`),
    fc
      .tuple(tie("expression"), fc.constantFrom("*", "+", "?", "{2}", "{0,2}", "{0}"))
      .map(([item, count]) => `(${item}.?)${count}`),
  ),
}));
const flags = fc.record({ caseSensitive: fc.boolean(), withQuery: fc.boolean() });
const joined = (starts, rest) => fc.tuple(fc.constantFrom(...starts), rest).map((parts) => parts.join(""));
const regexes = fc
  .tuple(joined(["", "^", "^/", "^/a", "^https?://a.example/", "://", "^http://b\\.example"], expression), flags)
  .map((args) => regex(...args));
const patternText = joined(
  ["/", "https://a.example/", "http://*/", "https://?.example/", "*"],
  textOf("a", "B", "abc", "/", "*", "?", "$?", "_", "%20"),
);
const patterns = fc.tuple(patternText, flags).map((args) => pattern(...args));

test("every plan finds exactly what matching one row at a time finds", async () => {
  const index = indexOf(urls, 2);
  found(index, [regex("abc")]);
  await index.blocks.filtersMade;
  expect([...index.entries.filtered.keys()]).toEqual(HOSTS);
  fc.assert(
    fc.property(fc.array(fc.oneof(regexes, patterns), { minLength: 1, maxLength: 3 }), (selectors) => {
      const matches = matcher(selectors, HOSTS);
      expect(found(index, selectors)).toEqual([...new Set(urls.filter((url) => matches(keyOf(parseUrl(url)))))].sort());
    }),
    { seed: 1, numRuns: 1500 },
  );
});

test("a pattern that is only a prefix takes the same as with a second star, which needs the engine", () => {
  const index = indexOf(urls, 2);
  const prefixes = joined(["/", "https://a.example/"], textOf("a", "B", "abc", "/", "_", "%20", "%", "1", "."));
  let hits = 0;
  for (const prefix of fc.sample(prefixes, { seed: 1, numRuns: 300 })) {
    const taken = found(index, [pattern(`${prefix}*`)]);
    expect(taken, prefix).toEqual(found(index, [pattern(`${prefix}**`)]));
    hits += taken.length;
  }
  expect(hits).toBeGreaterThan(1000);
});

test("a search for a literal finds every entry that has been stored since the trigram filters were made", async () => {
  const literals = ["abc", "ABc/", "/a.ex", "ple/a", "e/ab", "b?a", "%20_", "1.a", "://a.example/1", "/A/"];
  const selectors = literals.flatMap((text) =>
    [{}, { withQuery: true }, { caseSensitive: true }].map((chosen) => pattern(`*${text.replace("?", "$?")}*`, chosen)),
  );
  const index = indexOf(urls, 2);
  const held = new Map(urls.map((url) => [url, [url]]));
  const names = fc.array(fc.constantFrom(...urls.map((url) => `${url}abc`), ...urls), { minLength: 1, maxLength: 2 });
  const batch = fc.array(fc.tuple(fc.constantFrom(...urls), fc.option(names)), { maxLength: 70, size: "max" });
  const filters = new Set();
  for (const changes of fc.sample(batch, { seed: 1, numRuns: 40 })) {
    for (const [id, own] of changes) own ? held.set(id, own) : held.delete(id);
    const keysOf = (own) => [...new Set(own.map((url) => formatKey(keyOfUrl(url))))];
    index.entries.apply(changes.map(([id, own]) => (own ? { id, names: keysOf(own), size: 1 } : id)));
    for (const selector of selectors) {
      const matches = matcher([selector], HOSTS);
      const expected = [...held].filter(([, own]) => own.some((url) => matches(keyOfUrl(url))));
      expect(found(index, [selector])).toEqual(expected.map(([id]) => id).sort());
    }
    await index.blocks.filtersMade;
    filters.add(index.entries.filtered.get(HOSTS[0]));
  }
  // The filters last through several batches, and are made anew as the entries turn over.
  expect(filters.size).toBeGreaterThan(2);
  expect(filters.size).toBeLessThan(20);
});

test("a search for a literal reads only the ranges that may hold it", async () => {
  const stored = Array.from({ length: 20_000 }, (_, number) => `http://a.example/title-${number % 100}/${number}.ts`);
  const index = indexOf([...stored, "http://a.example/title-5/trailer.ts"], 20);
  const bound = vi.spyOn(index.blocks, "bound");
  const statementsRun = () => {
    bound.mockClear();
    expect(found(index, [regex("/trailer")])).toEqual(["http://a.example/title-5/trailer.ts"]);
    return bound.mock.calls.length;
  };
  expect(statementsRun()).toBeGreaterThan(80);
  await index.blocks.filtersMade;
  expect(statementsRun()).toBeLessThan(10);
});

test("a regex means what it means to an independent engine", () => {
  const keys = urls.slice(0, 150).map((url) => ({ ...keyOf(parseUrl(url)), host: HOSTS[0] }));
  fc.assert(
    fc.property(expression, flags, (text, chosen) => {
      const theirs = new RegExp(text, chosen.caseSensitive ? "" : "i");
      const expected = keys.map(({ path, query }) => theirs.test(chosen.withQuery ? path + query : path));
      expect(keys.map(matcher([regex(text, chosen)], HOSTS))).toEqual(expected);
    }),
    { seed: 1, numRuns: 1000 },
  );
});

test("the short way to a URL's key gives what the long way does", () => {
  const piece = fc.constantFrom("/", "/.", "/..", "a", "B", ".", "?", "%7e", "%2f", "#", " ", "é", "=", "\n");
  const start = fc.constantFrom(
    "http://a.example",
    "https://a.example",
    "http://A.example.:80",
    "https://a.example:80",
    "http://a.example:443",
  );
  fc.assert(
    fc.property(start, fc.array(piece), (host, rest) => {
      const url = `${host}/${rest.join("")}`;
      expect(keyOfUrl(url)).toEqual(keyOf(parseUrl(url)));
    }),
    { numRuns: 2000, seed: 1 },
  );
});

test("batches that store, replace and remove leave the index and its totals as a plain map would be", () => {
  const entry = fc.record({
    id: fc.nat(150).map(String),
    url: fc.constantFrom(...HOSTS).chain((host) => fc.nat(40).map((path) => `http://${host}/${path}`)),
    size: fc.nat(9),
  });
  const removals = fc.array(fc.nat(150).map(String), { maxLength: 80, size: "max" });
  const change = fc.oneof({ weight: 60, arbitrary: entry }, { weight: 1, arbitrary: removals });
  fc.assert(
    fc.property(fc.array(change, { minLength: 100, maxLength: 300 }), (runs) => {
      const changes = runs.flat();
      const [index, held] = [indexOf([]), new Map()];
      index.entries.apply(changes);
      for (const one of changes) typeof one === "string" ? held.delete(one) : held.set(one.id, one);
      expect(found(index, [regex(".")])).toEqual([...held.keys()].sort());
      expect(index.entries.totals).toMatchObject({
        objects: held.size,
        bytes: [...held.values()].reduce((sum, { size }) => sum + size, 0),
      });
    }),
    { numRuns: 50, seed: 1 },
  );
});

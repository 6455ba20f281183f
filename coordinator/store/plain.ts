// These functions run SQL without Kysely's query builder. They are for the statements that every trigger causes, since
// building a statement with Kysely takes longer than running it.
import { CompiledQuery } from "kysely";
import { inChunks } from "../../shared/chunks.js";
import type { Db, Schema } from "./schema.js";

const ROWS_AT_ONCE = 100;

export const marks = (count: number) => `(?${", ?".repeat(count - 1)})`;

type Run = (text: string, values: unknown[]) => unknown[] | Promise<unknown[]>;

/** Maps the `Db` of SQLite's transactions to a function that runs a statement directly on its connection. */
export const directRunners = new WeakMap<Db, Run>();

/** Runs a statement whose parameters are written as `?`, and returns its rows. */
export function run<Row>(db: Db, text: string, values: unknown[]): Row[] | Promise<Row[]> {
  const runDirectly = directRunners.get(db);
  if (runDirectly) return runDirectly(text, values) as Row[] | Promise<Row[]>;
  return db.executeQuery<Row>(CompiledQuery.raw(text, values)).then(({ rows }) => rows);
}

/**
 * The INSERTs that have been made, by table and clause for conflicts, with a text for each number of rows. Making a text
 * anew would cost as much as running it. The columns are kept too, since rows do not always have them in the same order.
 */
const inserts = new Map<string, { columns: string[]; texts: string[] }>();

export async function insertRows<Table extends keyof Schema>(
  db: Db,
  table: Table,
  rows: readonly Schema[Table][],
  onConflict = "",
): Promise<void> {
  if (!rows[0]) return;
  const name = table + onConflict;
  const insert = inserts.get(name) ?? { columns: Object.keys(rows[0]), texts: [] };
  inserts.set(name, insert);
  const { columns, texts } = insert;
  const textFor = (count: number) =>
    `INSERT INTO ${table} (${columns}) VALUES ${Array(count).fill(marks(columns.length))} ${onConflict}`;
  for (const piece of inChunks(rows, ROWS_AT_ONCE)) {
    const values: unknown[] = [];
    for (const row of piece) for (const column of columns) values.push(row[column as keyof typeof row]);
    const text = texts[piece.length] ?? textFor(piece.length);
    texts[piece.length] = text;
    await run(db, text, values);
  }
}

/** Returns the rows whose `column` has one of the values. */
export async function rowsWith<Table extends keyof Schema>(
  db: Db,
  table: Table,
  column: keyof Schema[Table] & string,
  values: readonly unknown[],
): Promise<Schema[Table][]> {
  const pieces: Schema[Table][][] = [];
  for (const piece of inChunks(values))
    pieces.push(await run(db, `SELECT * FROM ${table} WHERE ${column} IN ${marks(piece.length)}`, piece));
  return pieces.flat();
}

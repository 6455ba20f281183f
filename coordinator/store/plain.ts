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

/** The INSERTs that have been made, by table, by the clause for conflicts, and by the number of rows. */
const inserts = new Map<string, Map<string, string[]>>();

/** Making a statement's text, and finding the prepared statement by a new text, would cost as much as running it. */
function insertOf(table: string, row: object, count: number, onConflict: string): string {
  const byClause = inserts.get(table) ?? new Map<string, string[]>();
  const texts = byClause.get(onConflict) ?? [];
  if (texts[count]) return texts[count];
  inserts.set(table, byClause.set(onConflict, texts));
  const columns = columnsOf(table, row);
  const tuples = Array(count).fill(marks(columns.length));
  texts[count] = `INSERT INTO ${table} (${columns}) VALUES ${tuples} ${onConflict}`;
  return texts[count];
}

const columnLists = new Map<string, string[]>();

/** Every row has all the columns of its table, but not always in the same order. */
function columnsOf(table: string, row: object): string[] {
  const columns = columnLists.get(table) ?? Object.keys(row);
  columnLists.set(table, columns);
  return columns;
}

export async function insertRows<Table extends keyof Schema>(
  db: Db,
  table: Table,
  rows: readonly Schema[Table][],
  onConflict = "",
): Promise<void> {
  const [first] = rows;
  if (!first) return;
  const columns = columnsOf(table, first) as (keyof Schema[Table])[];
  for (let from = 0; from < rows.length; from += ROWS_AT_ONCE) {
    const [piece, values] = [rows.slice(from, from + ROWS_AT_ONCE), [] as unknown[]];
    for (const row of piece) for (const column of columns) values.push(row[column]);
    await run(db, insertOf(table, first, piece.length, onConflict), values);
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

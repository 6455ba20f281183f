// For the statements that every trigger causes, since building one with Kysely takes longer than running it.
import { CompiledQuery } from "kysely";
import { type Db, inPieces, type Schema } from "./schema.js";

const ROWS_AT_ONCE = 100;

const marks = (count: number) => `(?${", ?".repeat(count - 1)})`;

type Run = (text: string, values: unknown[]) => unknown[] | Promise<unknown[]>;

/** For each open transaction, what runs a statement on its connection. */
export const shortcuts = new WeakMap<Db, Run>();

export function run<Row>(db: Db, text: string, values: unknown[]): Row[] | Promise<Row[]> {
  const shortcut = shortcuts.get(db);
  if (shortcut) return shortcut(text, values) as Row[] | Promise<Row[]>;
  return db.executeQuery<Row>(CompiledQuery.raw(text, values)).then(({ rows }) => rows);
}

export async function insertRows<Table extends keyof Schema>(
  db: Db,
  table: Table,
  rows: readonly Schema[Table][],
  onConflict = "",
): Promise<void> {
  const columns = Object.keys(rows[0] ?? {}) as (keyof Schema[Table])[];
  for (const piece of inPieces(rows, ROWS_AT_ONCE)) {
    const values: unknown[] = [];
    for (const row of piece) for (const column of columns) values.push(row[column]);
    const tuple = marks(columns.length);
    const tuples = tuple + `, ${tuple}`.repeat(piece.length - 1);
    await run(db, `INSERT INTO ${table} (${columns}) VALUES ${tuples} ${onConflict}`, values);
  }
}

/** The rows that have one of the values in a column. */
export async function rowsWith<Table extends keyof Schema>(
  db: Db,
  table: Table,
  column: keyof Schema[Table] & string,
  values: readonly unknown[],
): Promise<Schema[Table][]> {
  const pieces: Schema[Table][][] = [];
  for (const piece of inPieces(values))
    pieces.push(await run(db, `SELECT * FROM ${table} WHERE ${column} IN ${marks(piece.length)}`, piece));
  return pieces.flat();
}

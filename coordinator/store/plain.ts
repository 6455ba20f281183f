// For the statements that every trigger causes, since building one with Kysely takes longer than running it.
import { CompiledQuery } from "kysely";
import { type Db, inPieces, type Schema } from "./schema.js";

const ROWS_AT_ONCE = 100;

const marks = (count: number) => `(?${", ?".repeat(count - 1)})`;

export async function run<Row>(db: Db, text: string, values: unknown[]): Promise<Row[]> {
  return (await db.executeQuery<Row>(CompiledQuery.raw(text, values))).rows;
}

export async function insertRows<Table extends keyof Schema>(
  db: Db,
  table: Table,
  rows: readonly Schema[Table][],
  onConflict = "",
): Promise<void> {
  const columns = Object.keys(rows[0] ?? {}) as (keyof Schema[Table])[];
  for (const piece of inPieces(rows, ROWS_AT_ONCE)) {
    const tuples = piece.map(() => marks(columns.length));
    const values: unknown[] = [];
    for (const row of piece) for (const column of columns) values.push(row[column]);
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

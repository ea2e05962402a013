// A page of rows as columns, which a socket that asks for them gets in place of JSON.
type Plain = string | number | boolean | null;
type Codes = Uint8Array | Uint16Array | Uint32Array;

/** A field's values are `values[code]`, or `(base + code) / scale`, or doubles with NaN for null. */
type FieldColumn = { name: string } & (
  | { codes: Codes; values: Plain[] }
  | { codes: Codes; base: number; scale: number }
  | { doubles: Float64Array }
);

export interface RowColumns {
  count: number;
  fields: FieldColumn[];
}

type Row = Record<string, unknown>;

const codesUpTo = (most: number, count: number): Codes =>
  new (most < 2 ** 8 ? Uint8Array : most < 2 ** 16 ? Uint16Array : Uint32Array)(count);

/** Times and counts are whole, and distances are whole millimetres. */
function narrowed(name: string, doubles: Float64Array, scale: number): FieldColumn | undefined {
  let least = Infinity;
  let most = -Infinity;
  for (let i = 0; i < doubles.length; i++) {
    const whole = Math.round(doubles[i] * scale);
    if (whole / scale !== doubles[i]) return undefined;
    if (whole < least) least = whole;
    if (whole > most) most = whole;
  }
  if (!(most - least < 2 ** 32)) return undefined;
  const codes = codesUpTo(most - least, doubles.length);
  for (let i = 0; i < doubles.length; i++) codes[i] = Math.round(doubles[i] * scale) - least;
  return { name, codes, base: least, scale };
}

function numberColumn(name: string, cells: unknown[]): FieldColumn | undefined {
  const doubles = new Float64Array(cells.length);
  for (let i = 0; i < cells.length; i++) {
    const value = cells[i];
    if (typeof value !== "number" && value !== null) return undefined;
    // As in JSON, there is no -0 and no infinity.
    doubles[i] = Number.isFinite(value) ? (value as number) + 0 : Number.NaN;
  }
  return narrowed(name, doubles, 1) ?? narrowed(name, doubles, 1000) ?? { name, doubles };
}

function listedColumn(name: string, cells: unknown[]): FieldColumn | undefined {
  const [codes, known] = [codesUpTo(cells.length, cells.length), new Map<unknown, number>()];
  let last: unknown;
  for (let i = 0, code = 0; i < cells.length; i++) {
    const value = cells[i];
    if (value === undefined || (typeof value === "object" && value !== null)) return undefined;
    if (value !== last) {
      code = known.get(value) ?? known.size;
      if (code === known.size) known.set(value, code);
      last = value;
    }
    codes[i] = code;
  }
  const narrow = codesUpTo(known.size, cells.length);
  narrow.set(codes);
  return { name, codes: narrow, values: [...known.keys()] as Plain[] };
}

/** Nothing unless all rows have the same fields, each with a plain value. */
export function toColumns(rows: readonly object[]): RowColumns | undefined {
  const names = Object.keys(rows[0]);
  const cells = names.map((): unknown[] => new Array(rows.length));
  for (let i = 0; i < rows.length; i++) {
    const row = rows[i] as Row;
    let field = 0;
    // Only in this form of loop does V8 read a field by its place.
    for (const name in row) {
      if (name !== names[field]) return undefined;
      cells[field++][i] = row[name];
    }
    if (field < names.length) return undefined;
  }
  const fields = names.map((name, i) => numberColumn(name, cells[i]) ?? listedColumn(name, cells[i]));
  return fields.every((field) => field !== undefined) ? { count: rows.length, fields } : undefined;
}

function cellsOf(field: FieldColumn, count: number): Plain[] {
  const cells: Plain[] = new Array(count);
  if ("doubles" in field)
    for (let i = 0; i < count; i++) cells[i] = Number.isNaN(field.doubles[i]) ? null : field.doubles[i];
  else if ("values" in field) for (let i = 0; i < count; i++) cells[i] = field.values[field.codes[i]];
  else for (let i = 0; i < count; i++) cells[i] = (field.base + field.codes[i]) / field.scale;
  return cells;
}

/** V8 makes a literal several times as fast as it fills in fields by name, so the largest answers have one each. */
const literals: Record<string, (cells: Plain[][], i: number) => Row> = {
  "id,feature,start,end,entered,left": (cells, i) => ({
    id: cells[0][i],
    feature: cells[1][i],
    start: cells[2][i],
    end: cells[3][i],
    entered: cells[4][i],
    left: cells[5][i],
  }),
  "leftId,leftStart,leftEnd,rightId,rightStart,rightEnd,rank,distance": (cells, i) => ({
    leftId: cells[0][i],
    leftStart: cells[1][i],
    leftEnd: cells[2][i],
    rightId: cells[3][i],
    rightStart: cells[4][i],
    rightEnd: cells[5][i],
    rank: cells[6][i],
    distance: cells[7][i],
  }),
};

export function fromColumns({ count, fields }: RowColumns): object[] {
  const [names, cells] = [fields.map(({ name }) => name), fields.map((field) => cellsOf(field, count))];
  const blank: Row = Object.fromEntries(names.map((name) => [name, null]));
  const byName = (_: Plain[][], i: number): Row => {
    const row = { ...blank };
    for (let field = 0; field < names.length; field++) row[names[field]] = cells[field][i];
    return row;
  };
  const rowAt = Object.hasOwn(literals, names.join()) ? literals[names.join()] : byName;
  const rows: object[] = new Array(count);
  for (let i = 0; i < count; i++) rows[i] = rowAt(cells, i);
  return rows;
}

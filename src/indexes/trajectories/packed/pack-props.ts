import { gather, lowerBound, radixOrder, withRoom } from "../../arrays.js";
import { textBytes } from "../../heap.js";
import { packTexts } from "../../texts.js";
import type { Fixes } from "../columns.js";
import { NUMBER, type PropColumns, PropTables, TEXT } from "../props.js";
import { eachPackedProp, type PackedFixes, type PackedProps, type PropColumn } from "./fixes.js";
import { type NumberPacker, readNumbers } from "./numbers.js";
import type { RangeReader, Selection } from "./selection.js";

/** A column costs a header for each run, and a rare value 16 bytes. */
const MOST_RUNS_PER_VALUE = 4;
const MOST_COLUMNS = 1024;

/** A key with one kind of value. */
interface Field {
  key: string;
  kind: number;
  count: number;
}

const nameOf = (key: string, kind: number): string => kind + key;

function countFields(sources: readonly Fixes[]): Map<string, Field> {
  const fields = new Map<string, Field>();
  for (const source of sources) {
    if (!source.props) continue;
    const counts = new Uint32Array(4 * source.props.keys.length);
    const tags = source.isPacked ? source.props.rare.tag : source.props.tag;
    for (let i = 0; i < tags.length; i++) counts[tags[i]]++;
    for (const { tag, count } of source.isPacked ? source.props.columns : []) counts[tag] += count;
    for (const [tag, count] of counts.entries()) {
      if (count === 0) continue;
      const [key, kind] = [source.props.keys[tag >>> 2], tag & 3];
      fields.set(nameOf(key, kind), { key, kind, count: count + (fields.get(nameOf(key, kind))?.count ?? 0) });
    }
  }
  return fields;
}

/** Whether some row has a key twice, in which case its last value holds. */
function hasRepeats({ start, tag, keys }: PropColumns): boolean {
  const lastRow = new Int32Array(keys.length).fill(-1);
  for (let row = 0; row + 1 < start.length; row++) {
    for (let entry = start[row]; entry < start[row + 1]; entry++) {
      if (lastRow[tag[entry] >>> 2] === row) return true;
      lastRow[tag[entry] >>> 2] = row;
    }
  }
  return false;
}

function lastEntryOf({ start, tag }: PropColumns, row: number, key: number): number {
  for (let entry = start[row + 1] - 1; entry >= start[row]; entry--) if (tag[entry] >>> 2 === key) return entry;
  return -1;
}

function plainReader(props: PropColumns, wanted: number, mayRepeat: boolean): RangeReader {
  const { start, tag, value } = props;
  // Rows mostly have their keys in the same order.
  let place = 0;
  return (first, end, into, at) => {
    for (let row = first; row < end; row++) {
      let entry = start[row] + place;
      if (mayRepeat || entry >= start[row + 1] || tag[entry] !== wanted) entry = lastEntryOf(props, row, wanted >>> 2);
      if (entry >= 0) place = entry - start[row];
      into[at + row - first] = entry >= 0 && tag[entry] === wanted ? value[entry] : Number.NaN;
    }
  };
}

function packedReader(source: PackedFixes, wanted: number): RangeReader {
  const { columns, rare } = source.props as PackedProps;
  const column = columns.find(({ tag }) => tag === wanted);
  return (start, end, into, at) => {
    if (column) readNumbers(source, column, start, end, into, at);
    else into.fill(Number.NaN, at, at + end - start);
    for (let i = lowerBound(rare.row, start); i < rare.row.length && rare.row[i] < end; i++)
      if (rare.tag[i] === wanted) into[at + rare.row[i] - start] = rare.value[i];
  };
}

class PropPacker {
  private readonly selection: Selection;
  private readonly tables = new PropTables();
  private readonly mayRepeat: boolean[];
  private rare = { row: new Uint32Array(0), tag: new Uint32Array(0), value: new Float64Array(0) };
  private rareCount = 0;
  private mostRowBytes = 0;

  constructor(selection: Selection) {
    this.selection = selection;
    this.mayRepeat = selection.sources.map(
      (source) => !source.isPacked && source.props !== undefined && hasRepeats(source.props),
    );
  }

  /** Nothing if none of the selected fixes has the field. */
  column(field: Field, numbers: NumberPacker): PropColumn | undefined {
    const { selection, tables } = this;
    const values = selection.gather((source, index) => this.readerOf(source, field, this.mayRepeat[index]));
    let [count, longest] = [0, 0];
    for (let i = 0; i < values.length; i++) {
      if (Number.isNaN(values[i])) continue;
      count++;
      if (field.kind === TEXT) longest = Math.max(longest, tables.texts[values[i]].length);
    }
    if (count === 0) return undefined;
    const tag = tables.tagOf(field.key, field.kind);
    this.mostRowBytes += textBytes(field.key) + 2 * longest;
    const onOdd = (index: number, value: number): void => this.addRare(selection.rowOf(index), tag, value);
    return { ...(field.kind === NUMBER ? numbers.pack(values, onOdd) : numbers.packWhole(values)), tag, count };
  }

  /** Takes the values of all fields but those that have a column. */
  addOthers(hasColumn: (key: string, kind: number) => boolean): void {
    const { selection, tables } = this;
    const isRare = selection.sources.map(({ props }) =>
      Uint8Array.from({ length: 4 * (props?.keys.length ?? 0) }, (_, tag) =>
        Number(!hasColumn(props?.keys[tag >>> 2] as string, tag & 3)),
      ),
    );
    selection.eachFix((source, index, row, place) => {
      const { props } = source;
      if (!props) return;
      const add = (tag: number, value: number): void => {
        if (!isRare[index][tag]) return;
        const own = (tag & 3) === TEXT ? tables.textFrom(props, value) : value;
        this.addRare(selection.rowOf(place), tables.tagOf(props.keys[tag >>> 2], tag & 3), own);
      };
      if (source.isPacked) return eachPackedProp(source, row, add);
      const plain = props as PropColumns;
      for (let entry = plain.start[row]; entry < plain.start[row + 1]; entry++)
        if (!this.mayRepeat[index] || lastEntryOf(plain, row, plain.tag[entry] >>> 2) === entry)
          add(plain.tag[entry], plain.value[entry]);
    });
  }

  finish(columns: PropColumn[]): PackedProps | undefined {
    const { keys, kinds, texts } = this.tables;
    if (keys.length === 0) return undefined;
    const order = radixOrder(this.rare.row, this.rareCount);
    const rare = {
      row: gather(this.rare.row, order),
      tag: gather(this.rare.tag, order),
      value: gather(this.rare.value, order),
    };
    return { keys, kinds, texts: packTexts(texts, true), columns, rare, mostRowBytes: this.mostRowBytes };
  }

  /** A text is read as its number in the new slice. */
  private readerOf(source: Fixes, { key, kind }: Field, mayRepeat: boolean): RangeReader | undefined {
    const { props } = source;
    const tag = 4 * (props?.keys.indexOf(key) ?? -1) + kind;
    if (!props || tag < 0) return undefined;
    const read = source.isPacked ? packedReader(source, tag) : plainReader(props as PropColumns, tag, mayRepeat);
    if (kind !== TEXT) return read;
    return (start, end, into, at) => {
      read(start, end, into, at);
      for (let i = at, last = Number.NaN, own = Number.NaN; i < at + end - start; i++) {
        if (Number.isNaN(into[i])) continue;
        if (into[i] !== last) own = this.tables.textFrom(props, into[i]);
        last = into[i];
        into[i] = own;
      }
    };
  }

  private addRare(row: number, tag: number, value: number): void {
    const at = this.rareCount++;
    if (at === this.rare.row.length) {
      const { rare } = this;
      this.rare = {
        row: withRoom(rare.row, at + 1),
        tag: withRoom(rare.tag, at + 1),
        value: withRoom(rare.value, at + 1),
      };
    }
    this.rare.row[at] = row;
    this.rare.tag[at] = tag;
    this.rare.value[at] = value;
  }
}

/** Only keys and texts that a selected fix has are kept, so that nothing of an erased object stays behind. */
export function packProps(selection: Selection, numbers: NumberPacker): PackedProps | undefined {
  const fields = countFields(selection.sources);
  const common = [...fields.values()]
    .filter(({ count }) => count * MOST_RUNS_PER_VALUE >= selection.lengths.length)
    .slice(0, MOST_COLUMNS);
  const packer = new PropPacker(selection);
  const columns = common.flatMap((field) => packer.column(field, numbers) ?? []);
  const names = new Set(common.map(({ key, kind }) => nameOf(key, kind)));
  if (common.length < fields.size) packer.addOthers((key, kind) => names.has(nameOf(key, kind)));
  return packer.finish(columns);
}

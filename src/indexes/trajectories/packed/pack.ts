import { invariant } from "../../../protocol/errors.js";
import { type Fixes, NO_HEADING, NO_SPEED, readTimes } from "../columns.js";
import { indexRuns } from "../directory.js";
import { NO_FLOOR, type Slice, type SliceExtent, sliceOf } from "../slice.js";
import { BitWriter, RUN_BITS, RUN_FIXES } from "./bits.js";
import { planIntegers } from "./integers.js";
import { type NumberColumn, NumberPacker, readNumbers } from "./numbers.js";
import { packProps } from "./pack-props.js";
import { packPlaces } from "./places.js";
import { RunPlaces } from "./run-places.js";
import type { RangeReader, Selection } from "./selection.js";

const timeReader =
  (source: Fixes): RangeReader =>
  (start, end, into, at) =>
    readTimes(source, start, end, into, at);

function motionReader(source: Fixes, field: "speed" | "heading"): RangeReader | undefined {
  if (source.isPacked) {
    const column = source[field];
    return column && ((start, end, into, at) => readNumbers(source, column, start, end, into, at));
  }
  const [column, none] = [source[field], field === "speed" ? NO_SPEED : NO_HEADING];
  if (!column) return undefined;
  return (start, end, into, at) => {
    for (let row = start; row < end; row++) into[at + row - start] = column[row] === none ? Number.NaN : column[row];
  };
}

/** The two axes take the room of one column of doubles. */
function gatherPlaces(selection: Selection): [x: Int32Array, y: Int32Array] {
  const { buffer, length } = selection.values;
  const [x, y, places] = [
    new Int32Array(buffer, 0, length),
    new Int32Array(buffer, 4 * length, length),
    new RunPlaces(),
  ];
  selection.eachRange((index, start, end, at) => {
    const source = selection.sources[index];
    if (!source.isPacked) {
      const { lonE7, latE7 } = source;
      for (let row = start, to = at; row < end; row++, to++) {
        x[to] = lonE7[row];
        y[to] = latE7[row];
      }
      return;
    }
    for (let row = start; row < end; row = (row | (RUN_FIXES - 1)) + 1) {
      const first = row & (RUN_FIXES - 1);
      places
        .open(source, row >> RUN_BITS)
        .unpack(first, Math.min(RUN_FIXES, first + end - row), x, y, at + row - start);
    }
  });
  return [x, y];
}

/** It holds one column unpacked at a time, however many the fixes have. */
export function packSlice(selection: Selection, extent: SliceExtent, isIndexed: boolean): Slice {
  const rows = selection.close();
  const [{ lengths, sources }, writer] = [selection, new BitWriter()];
  const numbers = new NumberPacker(writer, lengths);
  const [x, y] = gatherPlaces(selection);
  const places = packPlaces(x, y, lengths, writer);
  const directory = isIndexed ? indexRuns(places.runBoxes, rows.rowStart, lengths, x, y) : undefined;
  const time = planIntegers(selection.gather(timeReader), lengths).write(writer);
  const [speed, heading] = (["speed", "heading"] as const).map((field): NumberColumn | undefined =>
    sources.some((source) => source[field])
      ? numbers.pack(
          selection.gather((source) => motionReader(source, field)),
          neverOdd,
        )
      : undefined,
  );
  const props = packProps(selection, numbers);
  const data = { words: writer.finish(), doubles: numbers.finish() };
  return sliceOf({
    isPacked: true,
    ...extent,
    ...rows,
    ...places,
    ...data,
    time,
    speed,
    heading,
    props,
    floorMs: NO_FLOOR,
    directory,
  });
}

function neverOdd(): void {
  invariant(false, "speeds and headings are whole hundredths");
}

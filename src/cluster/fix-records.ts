import type { Message } from "kafkajs";
import type { Cut } from "../engine/state/commands.js";
import { lowerBound, timeOrder } from "../indexes/arrays.js";
import { type FixBatch, fixAt } from "../indexes/trajectories/columns.js";
import { show } from "../protocol/errors.js";
import type { FixInput, PropsPatch } from "../protocol/fixes.js";
import { limits, overLimit } from "../protocol/limits.js";
import { isoTime } from "../protocol/time.js";
import { CUT_HEADER, FLEET_HEADER, PATCH_HEADER, WRITE_HEADER } from "./shards/segments.js";

/** Milliseconds below this would be read as seconds, and from the second on as microseconds. */
const [LEAST_PLAIN_MS, MOST_PLAIN_MS] = [1e11, 1e14];
const RECORD_LENGTH = 50_000;

function fixJson(batch: FixBatch, row: number): string {
  const fix: FixInput & { t: number } = fixAt(batch, row, batch.ids[row]);
  for (const { key, rows } of batch.cleared ?? [])
    if (rows[lowerBound(rows, row)] === row) fix.props = { [key]: null, ...fix.props };
  // A position that only rounds to 0,0 was let in, and must be let in again.
  if (fix.lon === 0 && fix.lat === 0) fix.lon = Number.MIN_VALUE;
  const isPlain = Math.abs(fix.t) >= LEAST_PLAIN_MS && Math.abs(fix.t) < MOST_PLAIN_MS;
  return JSON.stringify(isPlain ? fix : { ...fix, t: isoTime(fix.t) });
}

/** Throws if a fix cannot fit a record. */
export function checkSizes(batch: FixBatch): void {
  const { props } = batch;
  if (!props) return;
  const longest = [props.keys, props.texts as string[]].flat().reduce((most, { length }) => Math.max(most, length), 0);
  for (let row = 0; row < batch.count; row++) {
    // An escape takes six bytes, in a key and in a value.
    const mostBytes = (props.start[row + 1] - props.start[row]) * (12 * longest + 32) + 8 * limits.idBytes;
    if (mostBytes > limits.clusterFixBytes && Buffer.byteLength(fixJson(batch, row)) > limits.clusterFixBytes)
      throw overLimit("clusterFixBytes", `the size of a fix of ${show(batch.ids[row])}`, "shorten its props");
  }
}

/** A write as records that any reader of the topic understands: keyed by id, each an array of fixes in time order. */
export function* recordsOf(fleet: string, batch: FixBatch, writeId: string): Generator<Message & { key: string }> {
  const headers = { [FLEET_HEADER]: fleet, [WRITE_HEADER]: writeId };
  const rowsById = new Map<string, number[]>();
  for (const row of timeOrder(batch.time, batch.count))
    if (!rowsById.get(batch.ids[row])?.push(row)) rowsById.set(batch.ids[row], [row]);
  for (const [key, rows] of rowsById) {
    let text = "";
    for (const row of rows) {
      const json = fixJson(batch, row);
      if (text !== "" && text.length + json.length > RECORD_LENGTH) {
        yield { key, value: `[${text}]`, headers };
        text = "";
      }
      text += text === "" ? json : `,${json}`;
    }
    yield { key, value: rows.length === 1 ? text : `[${text}]`, headers };
  }
}

/** A `setProps`. Its fix is made by the partition's owner. */
export function patchRecord(fleet: string, id: string, props: PropsPatch, writeId: string): Message {
  const value = JSON.stringify({ id, props });
  if (Buffer.byteLength(value) > limits.clusterFixBytes)
    throw overLimit("clusterFixBytes", "the size of the props", "shorten them");
  return { key: id, value, headers: { [FLEET_HEADER]: fleet, [WRITE_HEADER]: writeId, [PATCH_HEADER]: "1" } };
}

export function cutRecord(fleet: string, { id, fromMs, toMs }: Cut, writeId: string): Message {
  return {
    key: id,
    value: JSON.stringify({ id, fromMs, toMs }),
    headers: { [FLEET_HEADER]: fleet, [WRITE_HEADER]: writeId, [CUT_HEADER]: "1" },
  };
}

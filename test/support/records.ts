import { RecordDecoder } from "../../src/connectors/records/decoder.js";
import { fixAt } from "../../src/indexes/trajectories/columns.js";
import { T0 } from "./harness.js";

/** What comes of records when they are fetched `batchSize` at a time. */
export async function decoded(records, { batchSize = records.length, source, ...options } = {}) {
  const decoder = new RecordDecoder(options);
  const messages = records.map(({ key, value }, offset) => ({
    key: key === undefined ? null : Buffer.from(key),
    value: Buffer.from(value),
    offset: String(offset),
    timestamp: String(T0),
  }));
  const rules = { nowMs: T0, newestMs: Infinity, oldestMs: -Infinity };
  const outcome = { fixes: [], reasons: [] };
  for (let at = 0; at < messages.length; at += batchSize) {
    const { write, bad, tombstones } = await decoder.decode(messages.slice(at, at + batchSize), rules, source);
    outcome.fixes.push(...write.batch.ids.map((id, row) => fixAt(write.batch, row, id)));
    if (tombstones > 0) outcome.tombstones = (outcome.tombstones ?? 0) + tombstones;
    outcome.reasons.push(...bad.values());
  }
  return outcome;
}

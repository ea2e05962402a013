import { describe, expect, test } from "vitest";
import { fixAt } from "../src/indexes/trajectories/columns.js";
import { RecordDecoder } from "../src/ingest/kafka/records.js";

const T0 = Date.UTC(2026, 0, 1);
const place = '{"lon":10,"lat":50}';
const hex = (digits) => Buffer.from(digits, "hex");

/** What comes of records when they are fetched `batchSize` at a time. */
async function decoded(records, { columns, batchSize = records.length, source } = {}) {
  const decoder = new RecordDecoder({ columns });
  const messages = records.map(({ key, value }, offset) => ({
    key: key === undefined ? null : Buffer.from(key),
    value: Buffer.from(value),
    offset: String(offset),
    timestamp: String(T0),
  }));
  const rules = { nowMs: T0, newestMs: Infinity, oldestMs: -Infinity };
  const outcome = { fixes: [], reasons: [] };
  for (let at = 0; at < messages.length; at += batchSize) {
    const { write, bad } = await decoder.decode(messages.slice(at, at + batchSize), rules, source);
    outcome.fixes.push(...write.batch.ids.map((id, row) => fixAt(write.batch, row, id)));
    outcome.reasons.push(...bad.values());
  }
  return outcome;
}

describe("keys", () => {
  test.each([
    ["Zoë", "Zoë"],
    ['"van-7"', "van-7"],
    ["1234", "1234"],
    [hex("000000c8"), "200"],
    [hex("15dff9c0"), "367000000"],
    [hex("15dff9c1"), "367000001"],
    [hex("fffffffe"), "-2"],
    [hex("112210f47de98115"), "1234567890123456789"],
  ])("a key of text or a Java integer is the id (%#)", async (key, id) => {
    expect(await decoded([{ key, value: place }])).toMatchObject({ fixes: [{ id }], reasons: [] });
  });

  const line = { type: "LineString", coordinates: [[10, 50, 0, T0]] };
  test.each([
    [place, undefined],
    ['{"at":1767225600,"lon":10,"lat":50}', "t:at"],
    ['{"type":"Feature","geometry":{"type":"Point","coordinates":[10,50]}}', undefined],
    [JSON.stringify({ type: "Feature", geometry: line }), undefined],
    ["10,50", "lon:1,lat:2"],
  ])("any other key is refused where %s needs it", async (value, columns) => {
    const keys = [Buffer.from("Zoë1", "latin1"), hex("9f".repeat(16)), hex("0105"), hex("00000000010661626364")];
    expect(
      await decoded(
        keys.map((key) => ({ key, value })),
        { columns },
      ),
    ).toEqual({ fixes: [], reasons: keys.map(() => expect.stringMatching(/key .* is not UTF-8 text/)) });
  });

  test("a key does not matter to a record that has an id", async () => {
    const key = hex("9f9f9f");
    const feature = '{"type":"Feature","properties":{"id":"a"},"geometry":{"type":"Point","coordinates":[10,50]}}';
    expect((await decoded([{ key, value: feature }])).fixes).toMatchObject([{ id: "a" }]);
    expect((await decoded([{ key, value: "a,10,50" }], { columns: "id:1,lon:2,lat:3" })).fixes).toHaveLength(1);
  });

  test("a value that is not UTF-8 is refused, since its ids could merge", async () => {
    const value = Buffer.from('{"id":"Zoë","lon":10,"lat":50}', "latin1");
    expect(await decoded([{ value }])).toEqual({ fixes: [], reasons: [expect.stringContaining("not UTF-8")] });
  });
});

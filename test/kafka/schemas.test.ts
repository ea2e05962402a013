// Records in a schema registry's framing. Avro is written by avsc and Protobuf by protobufjs.
import { once } from "node:events";
import { createServer } from "node:http";
import avro from "avsc";
import protobuf from "protobufjs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { T0 } from "../support/harness.js";
import { decoded } from "../support/records.js";

const [schemas, here] = [[], { id: "a", t: T0, lon: 10.5, lat: 50 }];
const registry = createServer((request, response) => {
  const [, id] = /^\/(?:schemas\/ids|subjects\/shared\/versions)\/(\d+)/.exec(request.url) ?? [];
  const answer = schemas[id] ?? { error_code: id ? 40403 : 404 };
  response.writeHead(answer.error_code ? 404 : 200).end(JSON.stringify(answer));
});
beforeAll(() => once(registry.listen(0, "127.0.0.1"), "listening"));
afterAll(() => void registry.close());

const read = (records, path = "") =>
  decoded(records, { schemaRegistry: `http://127.0.0.1:${registry.address().port}${path}` });

/** Registers a schema, and gives a record of it. */
function framed(schemaType, schema, payload, references) {
  const id =
    schemas.push({ schemaType, references, schema: typeof schema === "string" ? schema : JSON.stringify(schema) }) - 1;
  return Buffer.concat([Buffer.of(0, 0, 0, 0, id), Buffer.from(payload)]);
}

test("only the registry's own code means that it lacks a schema; a wrong path holds records back", async () => {
  const records = [{ value: Buffer.of(0, 0, 0, 9, 9, 1) }];
  expect((await read(records)).reasons).toEqual([expect.stringContaining("has no schema 2313")]);
  await expect(read(records, "/wrong")).rejects.toThrow(/status 404.*--kafka-schema-registry/);
});

test("JSON Schema needs no keyword to be known", async () => {
  const schema = { properties: { t: { type: "string", format: "date-time", "connect.index": 0 } } };
  const value = framed("JSON", schema, JSON.stringify({ ...here, t: "2026-01-01T00:00:00Z" }));
  expect(await read([{ value }])).toEqual({ fixes: [here], reasons: [] });
});

describe("Avro", () => {
  const written = (type, value) => avro.Type.forSchema(type, { wrapUnions: true }).toBuffer(value);
  const long = (value) => {
    const bytes = [];
    for (let rest = value << 1n; rest > 0n; rest >>= 7n) bytes.push(Number(rest & 127n) | (rest > 127n ? 128 : 0));
    return Buffer.from(bytes);
  };
  const usual = {
    id: ["string", written("string", "a")],
    t: ["long", written("long", T0)],
    lon: ["double", written("double", 10.5)],
    lat: ["double", written("double", 50)],
  };
  /** Each field is its type, its bytes, and whatever else the schema says of it. */
  const record = (fields, more) =>
    framed(
      undefined,
      {
        type: "record",
        name: "Fix",
        ...more,
        fields: Object.entries(fields).map(([name, [type, , rest]]) => ({ name, type, ...rest })),
      },
      Buffer.concat(Object.values(fields).map(([, bytes]) => bytes)),
    );
  const decimal = { logicalType: "decimal", precision: 9, scale: 2 };

  test.each([
    [
      "a default that is not of the first branch",
      { id: [["string", "null"], written(["string", "null"], { string: "a" }), { default: null }] },
    ],
    ["a time in nanoseconds", { t: [{ type: "long", logicalType: "timestamp-nanos" }, long(BigInt(T0) * 1_000_000n)] }],
    ["a decimal in bytes", { lon: [{ type: "bytes", ...decimal }, written("bytes", Buffer.of(4, 26))] }],
    ["a decimal of fixed size", { lon: [{ type: "fixed", name: "D", size: 3, ...decimal }, Buffer.of(0, 4, 26)] }],
    ["a union of numbers", { lon: [["float", "double"], written(["float", "double"], { double: 10.5 })] }],
  ])("%s is read, under a namespace with a hyphen", async (_, fields) => {
    expect(await read([{ value: record({ ...usual, ...fields }, { namespace: "my-db.public" }) }])).toEqual({
      fixes: [here],
      reasons: [],
    });
  });

  test("a long over 2^53 keeps its digits, in a key too", async () => {
    const [cell, { id, ...rest }] = [["long", long(617_700_169_958_293_503n)], usual];
    expect((await read([{ key: record({ cell }), value: record({ ...rest, cell }) }])).fixes).toEqual([
      { ...here, id: "617700169958293503", props: { cell: "617700169958293503" } },
    ]);
  });

  test("a record that is cut short anywhere, or counts more than it holds, is bad and blocks nothing", async () => {
    const whole = record(usual);
    const endless = record({ ...usual, list: [{ type: "array", items: "null" }, long(2n ** 40n)] });
    const damaged = [endless, ...Array.from({ length: whole.length - 1 }, (_, i) => whole.subarray(0, i + 1))];
    const { fixes, reasons } = await read([...damaged, whole].map((value) => ({ value })));
    expect([fixes, reasons.length]).toEqual([[here], damaged.length]);
  });
});

describe("Protobuf", () => {
  const shared = 'syntax = "proto3"; package geo; message Place { double lon = 1; double lat = 2; }';
  const source = `syntax = "proto3"; package fleet; import "google/protobuf/timestamp.proto"; import "geo.proto";
    message Counted { string id = 1; int64 time = 2; double lon = 3; double lat = 4; }
    message Stamped {
      string id = 1; google.protobuf.Timestamp time = 2; geo.Place position = 3;
      message Inner { double lon = 1; double lat = 2; }
    }`;
  const root = new protobuf.Root().addJSON(protobuf.common.get("google/protobuf/timestamp.proto").nested);
  for (const text of [shared, source]) protobuf.parse(text, root);
  const earlier = { ...here, t: T0 - 1500 };

  test.each([
    ["Counted", [0], { id: "a", time: earlier.t, lon: 10.5, lat: 50 }, earlier],
    ["Counted", [0], { id: "a", time: earlier.t, lat: 50 }, { ...earlier, lon: 0 }],
    [
      "Stamped",
      [2, 2],
      { id: "a", time: { seconds: T0 / 1000 - 2, nanos: 5e8 }, position: { lon: 10.5, lat: 50 } },
      earlier,
    ],
    ["Stamped.Inner", [4, 2, 0], { lon: 10.5, lat: 50 }, { ...here, id: "key" }],
  ])("the message %s is read (%#)", async (name, path, message, fix) => {
    const version = schemas.push({ schemaType: "PROTOBUF", schema: shared }) - 1;
    const payload = Buffer.concat([Buffer.from(path), root.lookupType(`fleet.${name}`).encode(message).finish()]);
    const value = framed("PROTOBUF", source, payload, [{ name: "geo.proto", subject: "shared", version }]);
    expect(await read([{ key: "key", value }])).toEqual({ fixes: [fix], reasons: [] });
  });
});

// The one place that loads kafkajs. It is unmaintained, so its version is pinned and its faults are mended here.
import { createRequire } from "node:module";
import { decompress as decompressZstd } from "fzstd";
import type * as KafkaJs from "kafkajs";
import { decompressLz4 } from "./lz4.js";

const require = createRequire(import.meta.url);

/** Swaps one of its modules. That must happen before any other of them has asked for it. */
function replaceModule<Exports>(path: string, replace: (original: Exports) => Exports): void {
  const original: Exports = require(`kafkajs/src/${path}`);
  (require.cache[require.resolve(`kafkajs/src/${path}`)] as NodeJS.Module).exports = replace(original);
}

interface RawRecord {
  offset: string;
  key: Buffer | null;
  isControlRecord: boolean;
  batchContext: { producerId: string; inTransaction: boolean };
}

interface Decoder {
  buffer: Buffer;
  offset: number;
}

const RECORD_BATCH_FORMAT = 2;
/** A record batch begins with an offset and a length. Further on come its format, and how many offsets it spans. */
const [LENGTH_AT, BODY_AT, FORMAT_AT, SPAN_AT] = [8, 12, 16, 23];

// It passes a batch's records as the arguments of one call, which overflows the stack for a large batch.
replaceModule<(decoder: Decoder) => Promise<RawRecord[]>>("protocol/requests/fetch/v4/decodeMessages", (original) => {
  const DecoderClass: new (buffer: Buffer) => Decoder = require("kafkajs/src/protocol/decoder");
  const decodeBatch: (
    decoder: Decoder,
  ) => Promise<{ records: RawRecord[] }> = require("kafkajs/src/protocol/recordBatch/v0/decoder");
  return async (decoder) => {
    const length = Math.max(0, decoder.buffer.readInt32BE(decoder.offset));
    const bytes = decoder.buffer.subarray(decoder.offset + 4, decoder.offset + 4 + length);
    if (bytes[FORMAT_AT] !== RECORD_BATCH_FORMAT) return original(decoder);
    decoder.offset += 4 + length;
    const records: RawRecord[] = [];
    for (let at = 0, end = 0; at + BODY_AT <= bytes.length; at = end) {
      end = at + BODY_AT + bytes.readInt32BE(at + LENGTH_AT);
      // The broker cuts its answer at a size, in the middle of a batch if need be.
      if (end > bytes.length) break;
      for (const record of (await decodeBatch(new DecoderClass(bytes.subarray(at, end)))).records) records.push(record);
      // Compaction can empty the end of a batch, and a reader that saw nothing there would never get past it.
      const offset = String(bytes.readBigInt64BE(at) + BigInt(bytes.readInt32BE(at + SPAN_AT)));
      if (records.at(-1)?.offset !== offset)
        records.push({
          offset,
          key: null,
          isControlRecord: true,
          batchContext: { producerId: "", inTransaction: false },
        });
    }
    return records;
  };
});

// It takes aborted transactions to be listed by first offset and to begin one at a time. Neither holds
// when transactions overlap, and their records then pass for committed.
replaceModule(
  "consumer/filterAbortedMessages",
  () => (fetched: { messages: RawRecord[]; abortedTransactions?: { producerId: string; firstOffset: string }[] }) => {
    if (!fetched.abortedTransactions?.length) return fetched.messages;
    const upcoming = fetched.abortedTransactions.toSorted((a, b) => Number(b.firstOffset) - Number(a.firstOffset));
    const aborting = new Set<string>();
    return fetched.messages.filter(({ offset, isControlRecord, batchContext: { producerId, inTransaction } }) => {
      for (let next = upcoming.at(-1); next && Number(next.firstOffset) <= Number(offset); next = upcoming.at(-1)) {
        aborting.add(next.producerId);
        upcoming.pop();
      }
      if (isControlRecord) aborting.delete(producerId);
      return !(inTransaction && aborting.has(producerId));
    });
  },
);

// It sets a timer even with nothing to wait for, so an idle connection wakes every millisecond.
const queue = require("kafkajs/src/network/requestQueue").prototype;
const schedule = queue.scheduleCheckPendingRequests;
queue.scheduleCheckPendingRequests = function (this: { pending: unknown[] }): void {
  if (this.pending.length > 0) schedule.call(this);
};

export const kafkajs: typeof KafkaJs = require("kafkajs");

const { CompressionCodecs, CompressionTypes } = kafkajs;
CompressionCodecs[CompressionTypes.Snappy] = require("kafkajs-snappy");
CompressionCodecs[CompressionTypes.LZ4] = () => ({ decompress: decompressLz4 });
CompressionCodecs[CompressionTypes.ZSTD] = () => ({
  decompress: (packed: Buffer) => Buffer.from(decompressZstd(packed)),
});

/** The connections that a consumer or a producer is built on, for the requests that neither of those exposes. */
export function createCluster(kafka: KafkaJs.Kafka): KafkaJs.Cluster {
  const key = Object.getOwnPropertySymbols(kafka).find(({ description }) => description?.endsWith(":createCluster"));
  return Reflect.get(kafka, key as symbol)({ allowAutoTopicCreation: false, metadataMaxAge: 300_000 });
}

/** The committed records of one partition's answer to a fetch. */
export const FetchedBatch: new (
  topic: string,
  offset: string,
  answer: object,
) => {
  messages: KafkaJs.KafkaMessage[];
  messagesWithinOffset: { offset: string }[];
} = require("kafkajs/src/consumer/batch");

export const murmur2: (key: string) => number = require("kafkajs/src/producer/partitioners/default/murmur2");

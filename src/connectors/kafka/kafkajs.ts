// The one place that loads kafkajs. It is unmaintained, so its version is pinned and its faults are mended here. Only its
// encoding of the protocol and its logins are used: its consumer and producer lose records and stall when leaders move.
import { createRequire } from "node:module";
import type { Socket } from "node:net";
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

/** The requests that kafkajs can make of one broker. Each throws the first error that the answer holds. */
export interface Broker {
  connect(): Promise<void>;
  fetch(request: object): Promise<{
    responses: {
      topicName: string;
      partitions: { partition: number; lastStableOffset: string; messages: unknown[] }[];
    }[];
  }>;
  listOffsets(request: object): Promise<{ responses: { partitions: { offset: string }[] }[] }>;
  findGroupCoordinator(request: object): Promise<{ coordinator: { host: string; port: number } }>;
  joinGroup(
    request: object,
  ): Promise<{ generationId: number; leaderId: string; memberId: string; members: KafkaJs.GroupMember[] }>;
  syncGroup(request: object): Promise<{ memberAssignment: Buffer }>;
  heartbeat(request: object): Promise<unknown>;
  leaveGroup(request: object): Promise<unknown>;
  offsetCommit(request: object): Promise<unknown>;
  initProducerId(request: object): Promise<{ producerId: string; producerEpoch: number }>;
  addPartitionsToTxn(request: object): Promise<unknown>;
  endTxn(request: object): Promise<unknown>;
  createTopics(request: object): Promise<unknown>;
  describeConfigs(request: object): Promise<KafkaJs.DescribeConfigResponse>;
}

interface BrokerInternals {
  lookupRequest(apiKey: number, definition: unknown): (request: object) => { request: unknown; response: object };
  connectionPool: { send(protocol: object): Promise<unknown> };
}

export interface Metadata {
  brokers: { nodeId: number; host: string; port: number }[];
  controllerId: number;
  topicMetadata: {
    topic: string;
    topicErrorCode: number;
    partitionMetadata: { partitionId: number; leader: number; replicas: number[] }[];
  }[];
}

export interface ProduceAnswer {
  topics: { partitions: { partition: number; errorCode: number; baseOffset: string }[] }[];
}

const CONNECT_WITHIN_MS = 5000;
const [BrokerClass, ConnectionPool] = ["broker", "network/connectionPool"].map((path) =>
  require(`kafkajs/src/${path}`),
);
const [apiKeys, { requests }] = ["/apiKeys", ""].map((path) => require(`kafkajs/src/protocol/requests${path}`));
/** What matters reaches us as an exception. */
const silent = { namespace: () => silent, debug() {}, info() {}, warn() {}, error() {} };

/** Time limits are the caller's, who can end a request by destroying its socket. */
export function createBroker(
  address: { host: string; port: number; sasl: object | undefined },
  openSocket: (onConnect: () => void) => Socket,
): Broker {
  const connectionPool = new ConnectionPool({
    ...address,
    logger: silent,
    clientId: "wakeline",
    socketFactory: ({ onConnect }: { onConnect(): void }) => openSocket(onConnect),
    connectionTimeout: CONNECT_WITHIN_MS,
    enforceRequestTimeout: false,
  });
  return new BrokerClass({ connectionPool, logger: silent });
}

/** Gives the whole answer, with the error code of each of its parts. */
export function requestWhole<Answer>(broker: Broker, api: "Metadata" | "Produce", request: object): Promise<Answer> {
  const internals = broker as Broker & BrokerInternals;
  const protocol = internals.lookupRequest(apiKeys[api], requests[api])(request);
  const response = { ...protocol.response, parse: (answer: Answer) => answer };
  return internals.connectionPool.send({ ...protocol, response }) as Promise<Answer>;
}

export function errorOfCode(code: number): { type: string; retriable: boolean; message: string } {
  const { type, retriable, message } = require("kafkajs/src/protocol/error").createErrorFromCode(code);
  return { type, retriable, message };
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

export const murmur2: (key: string | Buffer) => number = require("kafkajs/src/producer/partitioners/default/murmur2");

import type { Message } from "kafkajs";
import type { WatchEvent } from "../../protocol/watches.js";
import type { Sink } from "../delivery.js";
import type { Producer } from "./producer.js";

/** A record of --kafka-events. A cluster writes these in each shard's own transaction, and so needs no sink. */
export function eventRecord(watch: string, event: WatchEvent): Message {
  return { key: event.id, value: JSON.stringify({ watch, ...event }) };
}

export function kafkaSink(producer: Producer, topic: string): Sink {
  return {
    async send({ watch, events }) {
      await producer.send(
        topic,
        events.map((event) => eventRecord(watch, event)),
      );
    },
  };
}

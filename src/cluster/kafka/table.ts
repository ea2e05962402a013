import type { KafkaMessage, Message } from "kafkajs";
import { MOST_SEND_BYTES } from "../../connectors/kafka/sends.js";

/** New values by key. An undefined one is a deletion. */
export type Entries = Map<string, string | undefined>;

/**
 * Texts of any size by key, as the records of a compacted topic. A record's key ends in the number of a part. All
 * parts of a value are written in one transaction, with a tombstone for each that an earlier value had beyond them.
 */
export class Table {
  /** For values that have had several parts: the most. */
  private readonly parts = new Map<string, number>();
  private readonly gathered = new Map<string, (Buffer | null)[]>();

  encode(entries: Entries, partition: number): Message[] {
    return [...entries].flatMap(([key, text]) => {
      const bytes = Buffer.from(text ?? "");
      return Array.from({ length: this.noteParts(key, Math.ceil(bytes.length / MOST_SEND_BYTES)) }, (_, part) => {
        const value = bytes.subarray(part * MOST_SEND_BYTES, (part + 1) * MOST_SEND_BYTES);
        return { key: `${key} ${part}`, value: value.length > 0 ? value : null, partition };
      });
    });
  }

  /** Takes in records, and keeps only the last value of each key. */
  gather(messages: KafkaMessage[]): void {
    for (const message of messages) {
      const name = String(message.key);
      const [key, part] = [name.slice(0, name.lastIndexOf(" ")), Number(name.slice(name.lastIndexOf(" ")))];
      const parts = this.gathered.get(key) ?? [];
      parts[part] = message.value;
      this.gathered.set(key, parts);
      this.noteParts(key, part + 1);
    }
  }

  /** What the records gathered so far come to, which must be whole transactions. Each is decoded as it is asked for. */
  *drain(): Generator<[key: string, text: string | undefined]> {
    for (const [key, parts] of this.gathered) {
      this.gathered.delete(key);
      yield [key, parts[0] ? Buffer.concat(parts.filter((part) => part !== null)).toString() : undefined];
    }
  }

  private noteParts(key: string, count: number): number {
    const most = Math.max(count, this.parts.get(key) ?? 1);
    if (most > 1) this.parts.set(key, most);
    return most;
  }
}

export function keyOf(...path: string[]): string {
  return JSON.stringify(path);
}

export function pathOf(key: string): string[] {
  return JSON.parse(key);
}

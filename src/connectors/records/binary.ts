/** Reads the numbers that Avro, and a schema registry's framing, are made of. Reading past the end throws. */
export class BinaryReader {
  at = 0;
  private readonly bytes: Buffer;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  get left(): number {
    return this.bytes.length - this.at;
  }

  take(length: number): Buffer {
    if (!(length >= 0 && length <= this.left)) throw new RangeError("it ends before its schema does");
    this.at += length;
    return this.bytes.subarray(this.at - length, this.at);
  }

  /** A zigzag varint: a number where that is exact. */
  long(): number | bigint {
    const start = this.at;
    let value = 0;
    for (let scale = 1, byte = 0x80; byte >= 0x80; scale *= 128) {
      if (this.left === 0 || this.at - start === 10) throw new RangeError("a number has no end");
      byte = this.bytes[this.at++];
      value += (byte & 0x7f) * scale;
    }
    if (value <= Number.MAX_SAFE_INTEGER) return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
    const raw = this.bytes.subarray(start, this.at).reduceRight((sum, byte) => (sum << 7n) | BigInt(byte & 0x7f), 0n);
    return narrowed((raw >> 1n) ^ -(raw & 1n));
  }

  count(): number {
    return Number(this.long());
  }
}

export function narrowed(value: bigint): number | bigint {
  return Number.isSafeInteger(Number(value)) ? Number(value) : value;
}

const MOST_DECIMAL_BYTES = 64;

/** A decimal as Java writes one: a big-endian integer in two's complement, and how many of its digits follow the point. */
export function decimalOf(bytes: Uint8Array, scale: number): number | bigint {
  if (bytes.length > MOST_DECIMAL_BYTES) throw new RangeError("a decimal is too long");
  const whole = BigInt.asIntN(8 * bytes.length, BigInt(`0x0${Buffer.from(bytes).toString("hex")}`));
  return scale === 0 ? narrowed(whole) : Number(`${whole}e${-scale}`);
}

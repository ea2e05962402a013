import { readFileSync } from "node:fs";
import type { Outlines } from "../../indexes/outlines/outlines.js";
import type { Stage } from "../../indexes/trajectories/stage.js";

type Address = WebAssembly.Global;

/** What `kernel.wasm.ts` exports. */
interface Exports {
  memory: WebAssembly.Memory;
  BLOCK: Address;
  RUN_BOXES: Address;
  RUN_WORDS: Address;
  RUN_SHAPES: Address;
  PLACES: Address;
  TIMES: Address;
  FINDINGS: Address;
  begin(x: number, y: number): void;
  scan(start: number, end: number, isLinear: boolean): number;
  findingCount(): number;
  runsSettled(): number;
}

// This path leads to the built code from src/ as well as from dist/.
const CODE_URL = new URL("../../../dist/joins/topological/kernel.wasm", import.meta.url);
const PAGE_BYTES = 1 << 16;

/** The join's WebAssembly and views of its memory. A thread has one, which holds the outlines that it used last. */
export class Kernel implements Stage {
  private static own: Kernel | undefined;
  readonly code = new WebAssembly.Instance(new WebAssembly.Module(readFileSync(CODE_URL)))
    .exports as unknown as Exports;
  words = new Int32Array(0);
  doubles = new Float64Array(0);
  runBoxes = this.words;
  runWords = new Uint32Array(0);
  runShapes = new Uint16Array(0);
  places = this.words;
  readonly findingsAt: number = this.code.FINDINGS.value >> 2;
  /** In doubles. */
  readonly timesAt: number = this.code.TIMES.value >> 3;
  private key = "";

  static holding(outlines: Outlines): Kernel {
    Kernel.own ??= new Kernel();
    if (Kernel.own.key !== outlines.key) Kernel.own.load(outlines);
    return Kernel.own;
  }

  private load({ key, words }: Outlines): void {
    const { memory, BLOCK, PLACES, RUN_BOXES, RUN_SHAPES, RUN_WORDS } = this.code;
    const lackingBytes = BLOCK.value + words.byteLength - memory.buffer.byteLength;
    if (lackingBytes > 0) memory.grow(Math.ceil(lackingBytes / PAGE_BYTES));
    this.words = new Int32Array(memory.buffer);
    this.doubles = new Float64Array(memory.buffer);
    this.runBoxes = new Int32Array(memory.buffer, RUN_BOXES.value);
    this.runWords = new Uint32Array(memory.buffer, RUN_WORDS.value);
    this.runShapes = new Uint16Array(memory.buffer, RUN_SHAPES.value);
    this.places = new Int32Array(memory.buffer, PLACES.value);
    this.words.set(words, BLOCK.value >> 2);
    this.key = key;
  }
}

import { setImmediate as nextTurn } from "node:timers/promises";
import { Cancellation } from "../engine/cancellation.js";
import { type Pager, paced } from "../engine/follow.js";
import { convertChunks, FEW_ROWS, type QueryRun, rowsOf } from "../engine/manager.js";
import { jsonOfFix } from "../engine/recent-fixes.js";
import type { Service } from "../engine/service.js";
import { WakelineError } from "../protocol/errors.js";
import type { FollowPage } from "../protocol/follow.js";
import type { RequestId } from "../protocol/frames.js";
import { limits } from "../protocol/limits.js";
import { socketSchemas } from "../protocol/operations.js";
import { pack } from "../protocol/pack.js";
import { toColumns } from "../protocol/row-columns.js";
import { validate } from "../protocol/validate.js";
import type { EventPage, WatchEvent } from "../protocol/watches.js";

/** Below this, packing costs more than it saves. */
const LEAST_BINARY_ROWS = 128;

/** The socket that flows share. Its owner wakes them when it is no longer full. */
export interface Outlet {
  readonly isFull: boolean;
  readonly wantsColumns: boolean;
  send(frame: string | Uint8Array): void;
}

/** A query, a subscription or a follow: a request that is answered by many frames, at its reader's pace. */
export class Flow {
  readonly id: RequestId;
  readonly op: "query" | "subscribe" | "follow";
  readonly outlet: Outlet;
  private readonly stopper = new Cancellation();
  private credit = Infinity;
  private resume: (() => void) | undefined;

  constructor(id: RequestId, op: Flow["op"], outlet: Outlet) {
    this.id = id;
    this.op = op;
    this.outlet = outlet;
  }

  get signal(): AbortSignal {
    return this.stopper.signal;
  }

  get isStopped(): boolean {
    return this.stopper.aborted;
  }

  get mustWait(): boolean {
    return !this.stopper.aborted && (this.credit <= 0 || this.outlet.isFull);
  }

  /** Throws at once if the arguments are bad. Unless all frames have been sent already, resolves when they are. */
  begin(args: unknown, service: Service, part: unknown): Promise<void> | undefined {
    const { op, stopper } = this;
    const withCredit = <Args extends { credit?: number }>(request: Args): Args => {
      this.credit = request.credit ?? Infinity;
      return request;
    };
    if (op === "query") {
      const run = service.query(withCredit(validate(socketSchemas.query, args, op)).query, stopper, { part });
      return sendAtOnce(this, run) ? undefined : sendRows(this, run);
    }
    if (op === "subscribe") {
      const { watch, after } = withCredit(validate(socketSchemas.subscribe, args, op));
      return sendEvents(this, service.subscribe(watch, after, stopper.signal));
    }
    const { query, every } = withCredit(validate(socketSchemas.follow, args, op));
    return sendUpdates(this, service.follow(query, stopper.signal, part), part === undefined ? every : undefined);
  }

  /** Waits until a frame may be sent, and says whether it is still wanted. */
  async turn(): Promise<boolean> {
    while (this.mustWait) {
      await new Promise<void>((resolve) => {
        this.resume = resolve;
      });
    }
    this.credit--;
    return !this.stopper.aborted;
  }

  wake(): void {
    this.resume?.();
  }

  addCredit(frames: number): void {
    this.credit += frames;
    this.wake();
  }

  stop(): void {
    this.stopper.abort();
    this.wake();
  }
}

function sendAtOnce({ id, outlet, mustWait }: Flow, run: QueryRun): boolean {
  const answer = mustWait ? undefined : run.atOnce?.();
  if (answer?.rows.length) outlet.send(JSON.stringify({ id, rows: answer.rows }));
  if (answer) outlet.send(JSON.stringify({ id, result: { stats: answer.stats } }));
  return answer !== undefined;
}

async function sendRows(flow: Flow, run: QueryRun): Promise<void> {
  const { id, outlet } = flow;
  const pages = convertChunks(run, rowsOf);
  let page = await pages.next();
  for (let sent = 0; !page.done; page = await pages.next()) {
    const stalled = flow.mustWait ? setTimeout(() => flow.stop(), limits.stalledReaderMs) : undefined;
    const isWanted = await flow.turn();
    clearTimeout(stalled);
    if (!isWanted)
      await pages.throw(new WakelineError("cancelled", "the query was cancelled, or its rows were not read"));
    const columns = outlet.wantsColumns && page.value.length >= LEAST_BINARY_ROWS && toColumns(page.value);
    outlet.send(columns ? pack({ id, columns }) : JSON.stringify({ id, rows: page.value }));
    // A fast reader would otherwise keep the event loop from everything else.
    if (sent++ > 0 || page.value.length > FEW_ROWS) await nextTurn();
  }
  outlet.send(JSON.stringify({ id, result: { stats: page.value } }));
}

/** Subscribers that keep up are given the same page, so it is encoded once. */
const encodedEvents = new WeakMap<WatchEvent[], string>();

async function sendEvents(flow: Flow, pages: AsyncGenerator<EventPage, void>): Promise<void> {
  const { id, outlet } = flow;
  outlet.send(JSON.stringify({ id, result: { cursor: (await pages.next()).value?.cursor } }));
  for await (const { events, cursor } of pages) {
    // The subscriber reads on from its cursor when the socket drains, so waiting loses nothing.
    if (!(await flow.turn())) return;
    if (events.length === 0) outlet.send(JSON.stringify({ id, events, cursor }));
    else {
      if (!encodedEvents.has(events)) encodedEvents.set(events, JSON.stringify(events));
      outlet.send(`{"id":${JSON.stringify(id)},"events":${encodedEvents.get(events)}}`);
    }
    await nextTurn();
  }
}

function encodeUpdate({ set, ...rest }: FollowPage): string {
  return `${JSON.stringify(rest).slice(0, -1)},"set":[${set.map(jsonOfFix).join()}]}`;
}

/** Without `everyMs`, the reader is another node, and gets a page for each credit whether or not it is empty. */
async function sendUpdates(flow: Flow, opening: Promise<Pager>, everyMs: number | undefined): Promise<void> {
  const [{ id, outlet }, pager] = [flow, await opening];
  const pages = everyMs === undefined ? undefined : paced(pager, everyMs, flow.signal);
  outlet.send(JSON.stringify({ id, result: {} }));
  // A page is made only once it can be sent, so a slow reader has no queue.
  while (await flow.turn()) {
    const update = pages ? (await pages.next()).value : await pager.nextPage();
    if (update && !flow.isStopped) outlet.send(`{"id":${JSON.stringify(id)},"update":${encodeUpdate(update)}}`);
    if (!pages) await nextTurn();
  }
}

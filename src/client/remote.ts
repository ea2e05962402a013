import { operationRules } from "../protocol/access.js";
import { badRequest, messageOf, WakelineError } from "../protocol/errors.js";
import type { FixInput, IngestOptions, IngestResult } from "../protocol/fixes.js";
import type { FollowOptions, FollowPage, FollowQuery } from "../protocol/follow.js";
import { DatabaseMethods } from "../protocol/methods.js";
import type { Operation } from "../protocol/operations.js";
import type { Query } from "../protocol/queries.js";
import type { QueryStats } from "../protocol/rows.js";
import type { EventPage } from "../protocol/watches.js";
import { ingestFrame, stamp } from "./fix-frames.js";
import type { Request, Requests } from "./requests.js";

/** How many frames the server may send ahead of the reader. */
const CREDIT = 16;
const CLOSE_WITHIN_MS = 5000;

function asJson<Frame>(encode: () => Frame): Frame {
  try {
    return encode();
  } catch (error) {
    throw badRequest(`the request cannot be written as JSON: ${messageOf(error)}`);
  }
}

/** A database at the other end of a WebSocket. */
export class RemoteDatabase extends DatabaseMethods {
  readonly #requests: Requests;
  readonly #answers = new Set<Promise<unknown>>();
  readonly #closed = new WakelineError("unavailable", "the client has been closed", false);

  constructor(requests: Requests) {
    super();
    this.#requests = requests;
  }

  override async ingest(
    fleet: string,
    given: FixInput | readonly FixInput[],
    options: IngestOptions = {},
  ): Promise<IngestResult> {
    const { fixes, stamped } = stamp(Array.isArray(given) ? given : [given], options);
    const encode = (id: number): string | Uint8Array =>
      asJson(() => ingestFrame(id, fleet, fixes, options, this.#requests.link.takesColumns));
    const result = await this.#answer<IngestResult>(this.#requests.begin("persist", encode, true));
    return stamped > 0 ? { ...result, stamped: stamped + (result.stamped ?? 0) } : result;
  }

  protected async call<Result>(op: Operation, args: object): Promise<Result> {
    const { writes } = operationRules[op];
    if (op === "promote" && this.#requests.link.urls.length > 2)
      throw badRequest("this could promote any replica; connect to the chosen one alone");
    const encode = (id: number): string => asJson(() => JSON.stringify({ ...args, id, op }));
    return this.#answer(this.#requests.begin(writes ? "once" : "retry", encode, writes && op !== "promote"));
  }

  protected async *rowPages(
    query: Query,
    isCollected: boolean,
    signal?: AbortSignal,
  ): AsyncGenerator<unknown[] | "restart", QueryStats> {
    const request = this.#requests.begin(isCollected ? "retry" : "once", (id) =>
      asJson(() => JSON.stringify({ id, op: "query", query, credit: CREDIT })),
    );
    const cancelled = new WakelineError("cancelled", "the query was cancelled");
    const release = this.#endOn(signal, request, cancelled);
    try {
      for (;;) {
        const frame = await request.next();
        if (signal?.aborted) throw cancelled;
        if (frame === "resent") yield "restart";
        else if (frame.result) return (frame.result as { stats: QueryStats }).stats;
        else if (frame.rows) {
          this.#requests.addCredit(request, 1);
          yield frame.rows;
        }
      }
    } finally {
      release();
    }
  }

  protected async *eventPages(
    watch: string,
    after: string | undefined,
    signal: AbortSignal,
  ): AsyncGenerator<EventPage, void> {
    let cursor = after;
    const request = this.#requests.begin(
      "persist",
      (id) => () => JSON.stringify({ id, op: "subscribe", watch, after: cursor, credit: CREDIT }),
    );
    const release = this.#endOn(signal, request, this.#closed);
    try {
      for (;;) {
        const frame = await request.next();
        if (frame === "resent" || !(frame.events ?? frame.result)) continue;
        const { events = [] } = frame;
        cursor = events.at(-1)?.cursor ?? frame.cursor ?? (frame.result as EventPage | undefined)?.cursor ?? cursor;
        if (frame.events) this.#requests.addCredit(request, 1);
        yield { events, cursor: cursor as string };
      }
    } catch (error) {
      if (error !== this.#closed) throw error;
    } finally {
      release();
    }
  }

  protected async *followPages(
    query: FollowQuery,
    every: FollowOptions["every"],
    signal: AbortSignal,
  ): AsyncGenerator<FollowPage, void> {
    const request = this.#requests.begin("persist", (id) => {
      const frame = asJson(() => JSON.stringify({ id, op: "follow", query, every, credit: 1 }));
      return () => frame;
    });
    const release = this.#endOn(signal, request, this.#closed);
    try {
      for (;;) {
        const frame = await request.next();
        if (frame === "resent" || !frame.update) continue;
        yield frame.update;
        // The next update is made only now, so it is fresh however long the reader took.
        this.#requests.addCredit(request, 1);
      }
    } catch (error) {
      if (error !== this.#closed) throw error;
    } finally {
      release();
    }
  }

  /** Waits a little for answers that are on their way, so that a write that nobody awaited is not lost. */
  async close(): Promise<void> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    const deadline = new Promise((resolve) => {
      timer = setTimeout(resolve, this.#requests.link.isUp ? CLOSE_WITHIN_MS : 0);
    });
    await Promise.race([Promise.allSettled(this.#answers), deadline]);
    clearTimeout(timer);
    this.#requests.close(this.#closed);
  }

  #answer<Result>(request: Request): Promise<Result> {
    const read = async (): Promise<Result> => {
      for (;;) {
        const frame = await request.next();
        if (frame !== "resent" && frame.result !== undefined) return frame.result as Result;
      }
    };
    const answer = read().finally(() => this.#answers.delete(answer));
    this.#answers.add(answer);
    return answer;
  }

  /** Ends a request when `signal` aborts, or when the function given back is called. */
  #endOn(signal: AbortSignal | undefined, request: Request, error: WakelineError): () => void {
    const end = (): void => {
      signal?.removeEventListener("abort", end);
      this.#requests.end(request);
      request.fail(error);
    };
    if (signal?.aborted) end();
    else signal?.addEventListener("abort", end);
    return end;
  }
}

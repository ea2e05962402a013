import type { FollowOptions, FollowPage, FollowQuery } from "../protocol/follow.js";
import { DatabaseMethods } from "../protocol/methods.js";
import { type Operation, socketSchemas } from "../protocol/operations.js";
import type { Query } from "../protocol/queries.js";
import type { QueryStats } from "../protocol/rows.js";
import { validate } from "../protocol/validate.js";
import type { EventPage } from "../protocol/watches.js";
import type { Engine } from "./engine.js";
import { paced } from "./follow.js";
import { convertChunks, rowsOf } from "./manager.js";
import { type Service, serviceOf } from "./service.js";

/** A database in the caller's own process. */
export class EmbeddedDatabase extends DatabaseMethods {
  readonly #engine: Engine;
  readonly #service: Service;
  readonly #beforeClose: (() => Promise<void>) | undefined;
  readonly #closing = new AbortController();

  /** `beforeClose` stops what works on the engine from outside. */
  constructor(engine: Engine, beforeClose?: () => Promise<void>) {
    super();
    this.#beforeClose = beforeClose;
    this.#engine = engine;
    this.#service = serviceOf(engine);
  }

  protected call<Result>(op: Operation, args: object): Promise<Result> {
    return this.#service.perform(op, args) as Promise<Result>;
  }

  protected async *rowPages(
    query: Query,
    _isCollected: boolean,
    signal?: AbortSignal,
  ): AsyncGenerator<unknown[], QueryStats> {
    return yield* convertChunks(this.#service.query(query, signal), rowsOf);
  }

  protected async *eventPages(
    watch: string,
    after: string | undefined,
    signal: AbortSignal,
  ): AsyncGenerator<EventPage, void> {
    for await (const { events, cursor } of this.#service.subscribe(watch, after, signal)) {
      // Subscribers share a page, and each may change what it is given.
      yield {
        events: events.map((event) => (event.props || event.featureProps ? structuredClone(event) : { ...event })),
        cursor,
      };
    }
  }

  protected async *followPages(
    query: FollowQuery,
    every: FollowOptions["every"],
    signal: AbortSignal,
  ): AsyncGenerator<FollowPage, void> {
    const args = validate(socketSchemas.follow, { query, every }, "follow");
    const stop = AbortSignal.any([signal, this.#closing.signal]);
    // Followers share fixes, and each may change what it is given.
    for await (const page of paced(await this.#service.follow(args.query, stop), args.every, stop))
      yield structuredClone(page);
  }

  close(): Promise<void> {
    this.#closing.abort();
    const isPlain = !this.#beforeClose || this.#engine.state.sinks.size === 0;
    const stopped = this.#beforeClose?.();
    // Without a sink there is nothing to wait for, and the next call is refused already.
    return isPlain ? this.#engine.close() : (stopped as Promise<void>).then(() => this.#engine.close());
  }
}

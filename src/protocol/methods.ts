import type { FeatureCollection } from "geojson";
import type {
  AtOptions,
  Database,
  FeaturesInput,
  FleetInfo,
  LayerInfo,
  PutFeaturesOptions,
  PutFeaturesResult,
  SubscribeOptions,
  Subscription,
  WatchInfo,
  WindowOptions,
} from "./database.js";
import type { Fix, FixInput, IngestOptions, IngestResult, PropsPatch } from "./fixes.js";
import type { FleetSettingsInput } from "./fleets.js";
import type { FollowOptions, FollowPage, FollowQuery, FollowUpdate } from "./follow.js";
import type { Checked, Frozen } from "./inputs.js";
import { limits, overLimit } from "./limits.js";
import type { Operation } from "./operations.js";
import type { Query } from "./queries.js";
import type { QueryResult, QueryStats, RowOf } from "./rows.js";
import type { SinkInfo, SinkInput } from "./sinks.js";
import type { EventPage, WatchEvent, WatchInput, WatchPatch } from "./watches.js";

/** The methods of a `Database`, over the few things that a socket and an embedded engine do differently. */
export abstract class DatabaseMethods implements Database {
  protected abstract call<Result>(op: Operation, args: object): Promise<Result>;
  /** `isCollected` says that no row is shown to the caller before the last has come. */
  protected abstract rowPages(
    query: Query,
    isCollected: boolean,
    signal?: AbortSignal,
  ): AsyncGenerator<unknown[] | "restart", QueryStats>;
  /** Begins at once. The first page has no events, only the cursor at which the subscription began. */
  protected abstract eventPages(
    watch: string,
    after: string | undefined,
    signal: AbortSignal,
  ): AsyncGenerator<EventPage, void>;
  /** Each page is asked for only when the last has been taken. */
  protected abstract followPages(
    query: FollowQuery,
    every: FollowOptions["every"],
    signal: AbortSignal,
  ): AsyncGenerator<FollowPage, void>;
  abstract close(): Promise<void>;

  ingest(fleet: string, fixes: FixInput | readonly FixInput[], options?: IngestOptions): Promise<IngestResult> {
    return this.call("ingest", { fleet, fixes, ...options });
  }

  async query<const Q extends Frozen<Query>>(
    query: Checked<Q, Frozen<Query>>,
    options?: { signal?: AbortSignal },
  ): Promise<QueryResult<RowOf<Q>>> {
    const pages = this.rowPages(query as Query, true, options?.signal);
    const rows: RowOf<Q>[] = [];
    for (;;) {
      const page = await pages.next();
      if (page.done) return { rows, stats: page.value };
      if (page.value === "restart") rows.length = 0;
      else for (const row of page.value) rows.push(row as RowOf<Q>);
      if (rows.length > limits.collectedRows)
        await pages.throw(overLimit("collectedRows", "the result", "read it with stream()"));
    }
  }

  async *stream<const Q extends Frozen<Query>>(
    query: Checked<Q, Frozen<Query>>,
    options?: { signal?: AbortSignal },
  ): AsyncIterableIterator<RowOf<Q>> {
    for await (const page of this.rowPages(query as Query, false, options?.signal)) yield* page as RowOf<Q>[];
  }

  subscribe(watch: string, { after, signal }: SubscribeOptions = {}): Subscription {
    const stop = new AbortController();
    const end = (): void => {
      signal?.removeEventListener("abort", end);
      stop.abort();
    };
    if (signal?.aborted) end();
    else signal?.addEventListener("abort", end);
    const pages = this.eventPages(watch, after, stop.signal);
    const first = pages.next();
    const ready = first.then((page) => page.value?.cursor ?? after ?? "start");
    // The same error reaches whoever iterates, so nobody has to await this.
    ready.catch(() => {});

    async function* each(): AsyncGenerator<WatchEvent> {
      try {
        await first;
        for await (const page of pages) for (const event of page.events) if (!stop.signal.aborted) yield event;
      } finally {
        end();
      }
    }
    const events = each();
    const subscription: Subscription = {
      ready,
      next: () => events.next(),
      return: () => {
        end();
        void pages.return();
        return events.return(undefined);
      },
      [Symbol.asyncIterator]: () => subscription,
    };
    return subscription;
  }

  follow(query: Frozen<FollowQuery>, { every, signal }: FollowOptions = {}): AsyncIterableIterator<FollowUpdate> {
    const stop = new AbortController();
    const end = (): void => stop.abort();
    const pages = this.followPages(query as FollowQuery, every, stop.signal);
    async function* each(): AsyncGenerator<FollowUpdate, void> {
      if (signal?.aborted) return;
      signal?.addEventListener("abort", end);
      try {
        for await (const update of wholeUpdates(pages)) if (!stop.signal.aborted) yield update;
      } finally {
        signal?.removeEventListener("abort", end);
      }
    }
    const updates = each();
    const iterator: AsyncIterableIterator<FollowUpdate> = {
      next: () => updates.next(),
      return() {
        end();
        return updates.return();
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  }

  putFleet(fleet: string, settings?: Frozen<FleetSettingsInput>): Promise<{ name: string; created: boolean }> {
    return this.call("putFleet", { fleet, settings });
  }

  async setProps(fleet: string, id: string | number, props: PropsPatch): Promise<void> {
    await this.call("setProps", { fleet, object: id, props });
  }

  putFeatures(layer: string, features: FeaturesInput, options?: PutFeaturesOptions): Promise<PutFeaturesResult> {
    return this.call("putFeatures", { layer, features, ...options });
  }

  getFeatures(layer: string, options?: Parameters<Database["getFeatures"]>[1]): Promise<FeatureCollection> {
    return this.call("getFeatures", { layer, ...options });
  }

  async deleteFeature(layer: string, id: string | number, options?: AtOptions): Promise<void> {
    await this.call("deleteFeature", { layer, feature: id, ...options });
  }

  putWatch(name: string, watch: Frozen<WatchInput>): Promise<{ name: string; created: boolean }> {
    return this.call("putWatch", { name, watch });
  }

  async updateWatch(name: string, patch: Frozen<WatchPatch>): Promise<void> {
    await this.call("updateWatch", { name, watch: patch });
  }

  getEvents(watch: string, options?: { after?: string; limit?: number }): Promise<EventPage> {
    return this.call("getEvents", { watch, ...options });
  }

  putSink(name: string, sink: SinkInput): Promise<{ name: string; created: boolean }> {
    return this.call("putSink", { name, sink });
  }

  async listSinks(): Promise<SinkInfo[]> {
    return (await this.call<{ rows: SinkInfo[] }>("listSinks", {})).rows;
  }

  async deleteSink(name: string): Promise<void> {
    await this.call("deleteSink", { name });
  }

  promote(): Promise<{ role: "primary"; term: number }> {
    return this.call("promote", {});
  }

  async listFleets(): Promise<FleetInfo[]> {
    return (await this.call<{ rows: FleetInfo[] }>("listFleets", {})).rows;
  }

  async listLayers(): Promise<LayerInfo[]> {
    return (await this.call<{ rows: LayerInfo[] }>("listLayers", {})).rows;
  }

  async listWatches(): Promise<WatchInfo[]> {
    return (await this.call<{ rows: WatchInfo[] }>("listWatches", {})).rows;
  }

  async deleteFleet(fleet: string): Promise<void> {
    await this.call("deleteFleet", { fleet });
  }

  async deleteLayer(layer: string): Promise<void> {
    await this.call("deleteLayer", { layer });
  }

  async deleteWatch(name: string): Promise<void> {
    await this.call("deleteWatch", { name });
  }

  async deleteObject(fleet: string, id: string | number): Promise<void> {
    await this.call("deleteObject", { fleet, object: id });
  }

  async deleteFixes(fleet: string, id: string | number, window: WindowOptions): Promise<void> {
    await this.call("deleteFixes", { ...window, fleet, object: id });
  }
}

/** Joins the pages of each update, so that no id is in it twice. */
async function* wholeUpdates(pages: AsyncIterable<FollowPage>): AsyncGenerator<FollowUpdate> {
  let begun: { reset: boolean; set: Map<string, Fix>; gone: Set<string> } | undefined;
  for await (const { more, ...page } of pages) {
    if (page.reset) begun = undefined;
    if (!begun && !more) {
      yield page;
      continue;
    }
    begun ??= { reset: page.reset, set: new Map(), gone: new Set() };
    const { reset, set, gone } = begun;
    for (const id of page.gone) {
      set.delete(id);
      if (!reset) gone.add(id);
    }
    for (const fix of page.set) {
      set.set(fix.id, fix);
      gone.delete(fix.id);
    }
    if (more) continue;
    begun = undefined;
    yield { reset, set: [...set.values()], gone: [...gone] };
  }
}

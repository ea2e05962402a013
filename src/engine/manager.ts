import { columnBytes } from "../indexes/arrays.js";
import type { Answer, Chunk, ColumnTypes, Planner, QueryContext } from "../joins/context.js";
import { addCounters } from "../joins/object-plan.js";
import { planLocally } from "../joins/planners.js";
import { positionsAtOnce } from "../joins/positions/plan.js";
import { ordered } from "../joins/reports/order.js";
import { WakelineError } from "../protocol/errors.js";
import { atLimit, limits } from "../protocol/limits.js";
import { idleKeyWarnings, type ParsedQuery, parseQuery, sourcesOf } from "../protocol/queries.js";
import { settleTimes } from "../protocol/query-times.js";
import type { QueryStats } from "../protocol/rows.js";
import { LONGEST_TIMER_MS } from "../protocol/time.js";
import { Cancellation, type CancelSignal } from "./cancellation.js";
import type { Memory } from "./memory.js";
import type { Settings } from "./settings.js";
import type { State } from "./state/state.js";
import type { Pool } from "./workers/pool.js";

/** A query under way. Nothing happens until `chunks` is read, and it ends when that does. */
export interface QueryRun {
  query: ParsedQuery;
  /** Known once the first chunk, or the end, has been read. */
  columns(): ColumnTypes;
  warnings?(): string[];
  chunks: AsyncGenerator<Chunk, QueryStats>;
  /** The whole of a small answer that needs no waiting. If it gives one, `chunks` must not be read. */
  atOnce?(): { rows: object[]; stats: QueryStats } | undefined;
}

/** An answer this small goes out in one write with its result. */
export const FEW_ROWS = 256;
const ROWS_PER_PAGE = 2048;
const MOST_PAGE_BYTES = 2 * 2 ** 20;

/** Runs queries: validates one, gives its planner a context, and applies what every query type shares. */
export class Manager {
  inFlight = 0;
  onFinished: ((type: string, outcome: string, seconds: number) => void) | undefined;
  private readonly state: State;
  private readonly pool: Pool;
  private readonly memory: Memory;
  private readonly settings: Settings;

  constructor(state: State, pool: Pool, memory: Memory, settings: Settings) {
    this.state = state;
    this.pool = pool;
    this.memory = memory;
    this.settings = settings;
  }

  start(
    input: unknown,
    signal?: CancelSignal,
    given: Planner<ParsedQuery> = planLocally,
    isDrawn: boolean = false,
  ): QueryRun {
    const query = parseQuery(input);
    settleTimes(query, this.settings.now());
    const planner: Planner<ParsedQuery> = (own, context) => {
      const answer = ordered(given(own, context), own, context, isDrawn);
      return { ...answer, warnings: () => [...idleKeyWarnings(own), ...(answer.warnings?.() ?? [])] };
    };
    const run: { answer?: Answer } = {};
    return {
      query,
      columns: () => run.answer?.columns() ?? {},
      warnings: () => run.answer?.warnings?.() ?? [],
      chunks: this.execute(query, planner, run, signal),
      atOnce: given === planLocally && query.orderBy === undefined ? () => this.answerAtOnce(query) : undefined,
    };
  }

  /** For "where is it now?", passing rows through generators would cost more than finding them. */
  private answerAtOnce(query: ParsedQuery): { rows: object[]; stats: QueryStats } | undefined {
    if (query.type !== "positions" || query.explain || query.count || query.limit !== undefined) return undefined;
    const [began, store] = [performance.now(), this.state.fleets.get(query.fleet)];
    const chunk = store && positionsAtOnce(query, store, this.settings.now());
    if (!chunk || chunk.count > FEW_ROWS || pageEnd(chunk, 0, chunk.count) < chunk.count) return undefined;
    const [rows, ms] = [rowsOf(chunk), performance.now() - began];
    this.onFinished?.(query.type, "ok", ms / 1000);
    return { rows, stats: { rows: rows.length, ms: Math.round(ms * 100) / 100 } };
  }

  /** A query of history needs ids in order, and sorting millions at once would hold up everything else. */
  private sortIds(query: ParsedQuery): Promise<void>[] {
    return sourcesOf(query).flatMap((source) => {
      const isPresent = query.type === "positions" || ("as" in source && source.as === "positions");
      if ("fleet" in source)
        return (isPresent ? undefined : this.state.fleets.get(source.fleet)?.ids.sortInSteps()) ?? [];
      return ("layer" in source ? this.state.layers.get(source.layer)?.ids.sortInSteps() : undefined) ?? [];
    });
  }

  private async *execute(
    query: ParsedQuery,
    planner: Planner<ParsedQuery>,
    run: { answer?: Answer },
    signal: CancelSignal | undefined,
  ): AsyncGenerator<Chunk, QueryStats> {
    if (this.inFlight >= limits.queriesInFlight) throw atLimit("queriesInFlight");
    const began = performance.now();
    const stop = new Cancellation();
    const cancel = (): void =>
      stop.abort(() =>
        signal?.reason instanceof WakelineError
          ? signal.reason
          : new WakelineError("cancelled", "the query was cancelled"),
      );
    const timeOut = (): void =>
      stop.abort(
        () =>
          new WakelineError(
            "timeout",
            `the query ran past its timeout of ${query.timeout} ms; narrow it, or allow more time`,
          ),
      );
    const timer =
      query.timeout === undefined ? undefined : setTimeout(timeOut, Math.min(query.timeout, LONGEST_TIMER_MS));
    signal?.addEventListener("abort", cancel);
    if (signal?.aborted) cancel();
    const claimed = { bytes: 0 };
    const context = this.contextFor(stop, claimed);
    let outcome = "cancelled";
    this.inFlight++;
    try {
      for (const sorting of this.sortIds(query)) await sorting;
      run.answer = planner(query, context);
      const counted = yield* limitRows(run.answer.chunks, query, stop);
      outcome = "ok";
      const plan = query.explain ? { workers: context.workers, ...context.plan } : undefined;
      const [ms, warnings = []] = [Math.round((performance.now() - began) * 100) / 100, run.answer.warnings?.()];
      return { ...counted, ms, ...(warnings.length > 0 && { warnings }), ...(plan && { plan }) };
    } catch (error) {
      outcome = error instanceof WakelineError ? error.code : "internal";
      throw error;
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", cancel);
      // Stops whatever a planner had started beside the work that failed.
      cancel();
      this.inFlight--;
      this.memory.release(claimed.bytes);
      this.onFinished?.(query.type, outcome, (performance.now() - began) / 1000);
    }
  }

  private contextFor(stop: Cancellation, claimed: { bytes: number }): QueryContext {
    const { state, pool, memory } = this;
    const plan: Record<string, unknown> = {};
    const options = () => ({ signal: stop.signal, resultBytes: memory.spareBytes / (pool.size * 2 + 1) });
    return {
      fleet: (name) => state.fleet(name).view(),
      latest(name) {
        const latest = state.fleet(name).positions();
        // The next write leaves it behind.
        memory.noteGarbage(columnBytes(latest));
        return latest;
      },
      store: (name) => state.fleet(name),
      layer: (name) => state.layer(name).view(),
      signal: () => stop.signal,
      workers: pool.size,
      nowMs: this.settings.now(),
      joinTuning: this.settings.joinTuning,
      map: (task, job, inputs) => pool.map(task, job, inputs, options()),
      run: (task, job) => pool.run(task, job, options()),
      reserve(bytes) {
        stop.throwIfAborted();
        memory.reserve(bytes);
        claimed.bytes += bytes;
      },
      spareBytes: () => memory.spareBytes,
      async kept(owner, key, build) {
        const known = memory.indexes.get(owner, key);
        addCounters(plan, known ? { indexesReused: 1 } : { indexesBuilt: 1 });
        return known ? (known.value as never) : memory.indexes.put(owner, key, await build());
      },
      plan,
    };
  }
}

async function* limitRows(
  chunks: AsyncIterable<Chunk>,
  query: ParsedQuery,
  stop: Cancellation,
): AsyncGenerator<Chunk, Omit<QueryStats, "ms">> {
  const { limit = Infinity } = query;
  let rows = 0;
  for await (const chunk of chunks) {
    const count = Math.min(chunk.count, limit - rows);
    rows += count;
    // Pages let a transport send, and wait, in small steps however large a task's result is.
    for (let end = 0; end < count && !query.count; ) {
      stop.throwIfAborted();
      const [{ row, geometry }, start] = [chunk, end];
      end = pageEnd(chunk, start, count);
      yield { count: end - start, row: (i) => row(start + i), geometry: geometry && ((i) => geometry(start + i)) };
    }
    if (count < chunk.count) return { rows, truncated: true };
  }
  return query.limit === undefined ? { rows } : { rows, truncated: false };
}

function pageEnd({ extraBytes }: Chunk, start: number, count: number): number {
  const last = Math.min(count, start + ROWS_PER_PAGE);
  if (!extraBytes) return last;
  let end = start;
  for (let bytes = 0; end < last && bytes < MOST_PAGE_BYTES; ) bytes += extraBytes(end++);
  return end;
}

/** Passes each chunk of a run through `convert`. Leaving early ends the run. */
export async function* convertChunks<Page>(
  { chunks }: Pick<QueryRun, "chunks">,
  convert: (chunk: Chunk) => Page,
): AsyncGenerator<Page, QueryStats> {
  try {
    for (;;) {
      const next = await chunks.next();
      if (next.done) return next.value;
      yield convert(next.value);
    }
  } finally {
    await chunks.return({ rows: 0, ms: 0 });
  }
}

export function rowsOf(chunk: Chunk): object[] {
  const rows: object[] = new Array(chunk.count);
  for (let i = 0; i < chunk.count; i++) rows[i] = chunk.row(i);
  return rows;
}

import { pause } from "../../connectors/retries.js";
import { find } from "../../engine/state/names.js";
import { shareAll } from "../../indexes/arrays.js";
import { TrajectoryStore } from "../../indexes/trajectories/store.js";
import type { Answer, Chunk, ColumnTypes, Probes, QueryContext } from "../../joins/context.js";
import { planLocally } from "../../joins/planners.js";
import { pack } from "../../protocol/pack.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { QueryStats } from "../../protocol/rows.js";
import { strict, validate } from "../../protocol/validate.js";
import { addressee, type Cluster, checkAddressee, ownersOf } from "../calls.js";
import type { Ownership } from "../group.js";
import { drive } from "./rounds.js";
import { type Pages, type Row, type Rows, rowsOf } from "./rows.js";
import { type Part, partShape, type Scope } from "./scope.js";
import { type JoinQuery, survey } from "./survey.js";

const partSchema = strict({ ...addressee, ...partShape });

/** How long a query waits for a batch that is being stored. A slower batch has not been acknowledged, so it may be left out. */
const SHOWN_WITHIN_MS = 1000;
const NO_FLEET = new TrajectoryStore(1);

export class NodeScope implements Scope {
  readonly context: QueryContext;
  readonly ownership: Ownership;
  private readonly cluster: Cluster;

  private constructor(cluster: Cluster, context: QueryContext, ownership: Ownership) {
    const { catalog, engine } = cluster;
    const to = { generation: ownership.generation, member: ownership.nodes[ownership.self].member };
    // Checked at the moment that a view is taken, which nothing can then change.
    const storeOf = (fleet: string): TrajectoryStore => {
      checkAddressee(cluster, to);
      cluster.ownedShards.checkWhole(find(catalog.fleets, "fleet", fleet));
      return engine.state.fleets.get(fleet) ?? NO_FLEET;
    };
    this.cluster = cluster;
    this.ownership = ownership;
    this.context = {
      ...context,
      isPartial: true,
      fleet: (name) => storeOf(name).view(),
      latest: (name) => (storeOf(name) === NO_FLEET ? NO_FLEET.positions() : context.latest(name)),
      store: storeOf,
    };
  }

  /** Waits for the layers that have been acknowledged, and for the fixes whose events a subscriber may have seen. */
  static async open(cluster: Cluster, query: ParsedQuery, context: QueryContext): Promise<NodeScope> {
    const { group, catalog, ownedShards } = cluster;
    const ownership = group.ownership();
    const stored = Promise.all(Array.from(ownedShards.shards.values(), (shard) => shard.shown));
    const shown = Promise.race([stored, pause(SHOWN_WITHIN_MS, context.signal())]);
    // Positions depend on no layer, and an erasure is acknowledged only once the owners have applied it.
    const needsCatalog = query.type !== "positions" || !catalog.fleets.has(query.fleet);
    await Promise.all([needsCatalog && catalog.follower.catchUp(), shown]);
    return new NodeScope(cluster, context, ownership);
  }

  holdersOf(source: object): number[] {
    if (!("fleet" in source)) return [this.ownership.self];
    return ownersOf(this.ownership, find(this.cluster.catalog.fleets, "fleet", source.fleet as string));
  }

  ask(node: number, query: ParsedQuery, part: Part): Rows {
    return node === this.ownership.self ? this.answer(query, part) : this.askPeer(node, query, part);
  }

  answer(query: ParsedQuery, part: Part): Rows {
    const { isDrawn = false, isCounted } = part;
    if (part.step === "survey") return { columns: () => ({}), pages: survey(this.context, query as JoinQuery, part) };
    if (part.step === "drive") {
      const { columns, pages } = drive(this, query as JoinQuery, isDrawn);
      return { columns, pages: isCounted ? counted(pages, ({ length }) => length) : pages };
    }
    const answer = this.scan(query, part.probes);
    return isCounted
      ? { columns: answer.columns, pages: counted(answer.chunks, ({ count }) => count) }
      : rowsOf(answer, isDrawn);
  }

  scan(query: ParsedQuery, probes?: Probes): Answer {
    return planLocally(query, { ...this.context, probes });
  }

  private askPeer(node: number, query: ParsedQuery, part: Part): Rows {
    const { cluster, context, ownership } = this;
    const peer = ownership.nodes[node];
    const request = {
      query: { ...query, limit: undefined, count: undefined, orderBy: undefined },
      part: { ...part, member: peer.member, generation: ownership.generation },
    };
    const encode = (frame: object): string | Uint8Array =>
      (part.probes ? pack : JSON.stringify)({ ...frame, ...request });
    let columns: ColumnTypes | undefined;
    async function* pages(): Pages {
      for await (const { rows, result } of cluster.peers.flow(peer, encode, context.signal())) {
        const plan = (result as { stats: QueryStats } | undefined)?.stats.plan;
        if (plan && part.step !== "survey")
          context.plan.peers = [...((context.plan.peers as object[] | undefined) ?? []), { node: peer.url, ...plan }];
        if (rows && columns) yield rows as Row[];
        else columns ??= rows?.[0] as ColumnTypes;
      }
    }
    return { columns: () => columns ?? {}, pages: pages() };
  }
}

async function* counted<Item>(items: AsyncIterable<Item>, rowsIn: (item: Item) => number): Pages {
  let count = 0;
  for await (const item of items) count += rowsIn(item);
  yield [{ count }];
}

/** Answers another node. The first page holds only the columns. */
export function planPart(cluster: Cluster, query: ParsedQuery, context: QueryContext, request: unknown): Answer {
  const { generation, member, probes, ...part } = validate(partSchema, request, "part");
  // `$geometry` stays in the rows, to travel with them.
  const rawChunk = (rows: object[]): Chunk => ({ count: rows.length, row: (i) => rows[i] });
  async function* chunks(): AsyncGenerator<Chunk> {
    const scope = await NodeScope.open(cluster, query, context);
    checkAddressee(cluster, { generation, member });
    const { columns, pages } = scope.answer(query, { ...part, probes: probes && shareAll(probes) });
    let isFirst = true;
    for await (const rows of pages) {
      if (isFirst) yield rawChunk([columns()]);
      isFirst = false;
      yield rawChunk(rows);
    }
    if (isFirst) yield rawChunk([columns()]);
  }
  return { columns: () => ({}), chunks: chunks() };
}

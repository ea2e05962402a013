import { pause } from "../connectors/retries.js";
import { Follower, type Pager } from "../engine/follow.js";
import { toWakelineError } from "../protocol/errors.js";
import type { FollowPage, ParsedFollow } from "../protocol/follow.js";
import { type Addressee, type Cluster, checkAddressee } from "./calls.js";

const RETRY_MS = 200;

/** Follows the objects on this node. It fails once they are no longer exactly those that `to` counts on. */
export function followOwn(
  cluster: Cluster,
  query: ParsedFollow,
  to: Addressee,
  signal: AbortSignal,
): Promise<Follower> {
  const { engine, catalog, ownedShards } = cluster;
  return Follower.open(query, {
    ...engine.followed(query.fleet, signal),
    store() {
      checkAddressee(cluster, to);
      const topic = catalog.fleets.get(query.fleet);
      if (topic !== undefined) ownedShards.checkWhole(topic);
      return topic === undefined ? undefined : engine.state.fleets.get(query.fleet);
    },
  });
}

/** Takes an update from each node in turn. When partitions move, or one node begins afresh, all begin afresh. */
export class ClusterFollower implements Pager {
  private readonly cluster: Cluster;
  private readonly query: ParsedFollow;
  private readonly signal: AbortSignal;
  private pagers: Pager[] = [];
  private stop = new AbortController();
  /** Counts the updates taken from the nodes since the last fresh start. */
  private turn = 0;
  private isMidUpdate = false;

  constructor(cluster: Cluster, query: ParsedFollow, signal: AbortSignal) {
    this.cluster = cluster;
    this.query = query;
    this.signal = signal;
    signal.addEventListener("abort", () => this.stop.abort());
  }

  async nextPage(): Promise<FollowPage> {
    while (!this.signal.aborted) {
      try {
        const reset = this.pagers.length === 0;
        if (reset) await this.open();
        const { more, ...page } = await this.pagers[this.turn % this.pagers.length].nextPage();
        if (!page.reset || (this.turn < this.pagers.length && !this.isMidUpdate)) {
          this.isMidUpdate = more === true;
          if (!more) this.turn++;
          return { ...page, reset, ...((more || this.turn % this.pagers.length > 0) && { more: true }) };
        }
      } catch (error) {
        if (toWakelineError(error).code !== "unavailable" && !this.signal.aborted) throw error;
        this.cluster.engine.checkAlive();
        await pause(RETRY_MS, this.signal);
      }
      this.stop.abort();
      this.pagers = [];
    }
    return { reset: false, set: [], gone: [] };
  }

  private async open(): Promise<void> {
    const { cluster, query } = this;
    const { nodes, self, generation } = cluster.group.ownership();
    [this.stop, this.turn, this.isMidUpdate] = [new AbortController(), 0, false];
    const { signal } = this.stop;
    const own = await followOwn(cluster, query, { member: nodes[self].member, generation }, signal);
    this.pagers = nodes.map((peer, node) => {
      if (node === self) return own;
      const pages = cluster.peers.follow(peer, { query, part: { member: peer.member, generation } }, signal);
      return { nextPage: async () => (await pages.next()).value as FollowPage };
    });
  }
}

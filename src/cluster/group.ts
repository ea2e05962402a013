import {
  type Generation,
  type GroupRole,
  Membership,
  type Offer,
  SESSION_MS,
  type Share,
} from "../connectors/kafka/membership.js";
import type { Partition } from "../connectors/kafka/options.js";
import { type Away, assignWarmly, type Claim, type Holding, type Owners, shardName } from "./assignment.js";
import type { NodeContext } from "./context.js";
import { Conditions, unavailable } from "./waiting.js";

export interface Member {
  member: string;
  url: string;
  /** It has stopped, and its partitions wait for it. */
  isAway?: true;
}

/** Who owns what in one generation of the consumer group. Every member gets all of it. */
export interface Ownership {
  generation: number;
  nodes: Member[];
  owners: Owners;
  /** The fleet of each topic that any node was given. */
  fleets: [topic: string, fleet: string][];
  /** By shard: what its owner has of it, where that is more than Kafka has. */
  soleCopies: Record<string, Holding | undefined>;
  /** By shard: the node that is to get it once it has read its checkpoint. */
  incoming?: Record<string, number>;
  /** When the first of the nodes that are away will have been waited for long enough. */
  graceEndsMs?: number;
  /** This node's index in `nodes`. */
  self: number;
}

export interface GroupListener {
  claim(): Promise<Pick<Claim, "held" | "serving" | "warm">>;
  /** By address. */
  away(): Promise<ReadonlyMap<string, Away>>;
  /** `isNext` says that this node was in the generation before, so that nobody else can have had its shards. */
  onOwnership(ownership: Ownership, isNext: boolean): void;
  /** How far the owned shards have been read, for lag tools. */
  offsets(): (Partition & { offset: number })[];
}

type NodeOffer = Pick<Claim, "url" | "held" | "serving" | "warm"> & Pick<Ownership, "fleets">;

const COUNT_PARTITIONS_EVERY_MS = 2000;

/** This node's part in the consumer group. */
export class Group implements GroupRole {
  readonly protocol = "wakeline-cluster-2";
  private readonly node: NodeContext;
  private readonly listener: GroupListener;
  private readonly membership: Membership;
  private readonly conditions: Conditions;
  private latest: Ownership | undefined;
  private isLeader = false;
  private countedMs = 0;
  /** Kafka gives a member's partitions away only once it has joined again, or been silent for a whole session. */
  private leaseEndMs = 0;

  constructor(node: NodeContext, listener: GroupListener) {
    this.node = node;
    this.listener = listener;
    this.membership = new Membership(node.kafka, node.options.group, this);
    this.conditions = new Conditions(node.stop);
  }

  get memberId(): string {
    return this.membership.memberId;
  }

  /** Why this node cannot be sure who owns what, if it cannot. */
  get notReadyReason(): string | undefined {
    if (performance.now() < this.leaseEndMs && !this.node.stop.aborted) return undefined;
    return this.node.problems.first ?? "the cluster is agreeing on who owns which partition; try again shortly";
  }

  /** Only while it is certain to hold. */
  ownership(): Ownership {
    const { notReadyReason } = this;
    if (notReadyReason !== undefined) throw unavailable(notReadyReason);
    return this.latest as Ownership;
  }

  async awaitOwnership(): Promise<Ownership> {
    await this.conditions.until(() => this.notReadyReason);
    return this.latest as Ownership;
  }

  run(): Promise<void> {
    const { stop, status, problems } = this.node;
    return this.membership.run(stop, (error) => {
      status.incidents.reconnect++;
      problems.note("group", error);
    });
  }

  /** Has the nodes agree anew on who owns what. */
  rejoin(): void {
    this.membership.rejoin();
  }

  close(): void {
    this.membership.close();
  }

  async offer(): Promise<Offer> {
    const { options, topics } = this.node;
    const offer: NodeOffer = { url: options.advertise, fleets: [...options.topics], ...(await this.listener.claim()) };
    this.leaseEndMs = 0;
    return { topics: [topics.fixes, ...options.topics.keys()], data: JSON.stringify(offer) };
  }

  async assign(members: (Offer & { memberId: string })[]): Promise<Share[]> {
    const present = members.map(({ memberId, topics, data }) => ({
      ...(JSON.parse(data) as NodeOffer),
      member: memberId,
      topics,
    }));
    const away = [...(await this.listener.away())].filter(
      ([url, { untilMs }]) => untilMs > Date.now() && !present.some((claim) => claim.url === url),
    );
    const standIns = away.map(
      ([url, { topics, held }]): Claim => ({ member: `away ${url}`, url, topics, held, isAway: true }),
    );
    const claims: Claim[] = [...present, ...standIns].sort((a, b) => (a.url < b.url ? -1 : 1));
    const { owners, incoming } = assignWarmly(
      claims,
      await this.countPartitions(claims.flatMap(({ topics }) => topics)),
    );
    const shards = Object.entries(owners).flatMap(([topic, of]) =>
      of.map((node, partition) => [shardName(topic, partition), node] as const),
    );
    const agreed: Omit<Ownership, "generation" | "self"> = {
      nodes: claims.map(({ member, url, isAway }) => ({ member, url, isAway })),
      owners,
      incoming,
      graceEndsMs: away.length > 0 ? Math.min(...away.map(([, { untilMs }]) => untilMs)) : undefined,
      fleets: [...new Map(present.flatMap((claim) => claim.fleets))],
      soleCopies: Object.fromEntries(
        shards.map(([shard, node]) => [
          shard,
          claims[node].held.find((held) => held.shard === shard && held.beyondKafka),
        ]),
      ),
    };
    const data = JSON.stringify(agreed);
    return members.map(({ memberId }) => {
      const own = Object.entries(owners).map(([topic, of]) => [
        topic,
        [...of.keys()].filter((at) => claims[of[at]].member === memberId),
      ]);
      return { partitions: Object.fromEntries(own), data };
    });
  }

  onGeneration({ number, memberId, isLeader, data }: Generation): void {
    const agreed: Omit<Ownership, "generation" | "self"> = JSON.parse(data);
    const { latest } = this;
    const isNext = latest?.generation === number - 1 && latest.nodes[latest.self].member === memberId;
    this.latest = { ...agreed, generation: number, self: agreed.nodes.findIndex(({ member }) => member === memberId) };
    this.isLeader = isLeader;
    this.listener.onOwnership(this.latest, isNext);
  }

  onHeartbeat(sentMs: number): void {
    this.leaseEndMs = sentMs + SESSION_MS;
    this.node.problems.clear("group");
    this.conditions.review();
    if (this.isLeader && Date.now() > (this.latest?.graceEndsMs ?? Infinity)) this.rejoin();
    if (!this.isLeader || sentMs - this.countedMs < COUNT_PARTITIONS_EVERY_MS) return;
    this.countedMs = sentMs;
    const ownership = this.latest as Ownership;
    // Not awaited, since a heartbeat must not wait for another broker. The heartbeat also reports any outage.
    this.countPartitions(Object.keys(ownership.owners)).then(
      (counts) =>
        this.latest === ownership &&
        [...counts].some(([topic, count]) => ownership.owners[topic].length !== count) &&
        this.rejoin(),
      () => {},
    );
  }

  offsets(): (Partition & { offset: number })[] {
    return this.listener.offsets();
  }

  private async countPartitions(topics: string[]): Promise<Map<string, number>> {
    const count = async (topic: string): Promise<[string, number]> => [
      topic,
      await this.node.kafka.partitionCount(topic),
    ];
    return new Map(await Promise.all([...new Set(topics)].map(count)));
  }
}

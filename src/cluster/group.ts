import type { Broker, GroupMember, GroupMemberAssignment } from "kafkajs";
import { groupTiming } from "../ingest/kafka/client.js";
import { kafkajs } from "../ingest/kafka/kafkajs.js";
import { keepTrying, pause } from "../ingest/kafka/retries.js";
import { assign, type Claim, type Owners } from "./assignment.js";
import type { NodeContext } from "./context.js";
import { Brokers, type Partition } from "./kafka/brokers.js";
import { Conditions, unavailable } from "./waiting.js";

export interface Member {
  member: string;
  url: string;
}

/** Who owns what in one generation of the consumer group. Every member gets all of it. */
export interface Ownership {
  generation: number;
  nodes: Member[];
  owners: Owners;
  /** The fleet of each topic that any node was given. */
  fleets: [topic: string, fleet: string][];
  /** This node's index in `nodes`. */
  self: number;
}

export interface GroupListener {
  held(): Claim["held"];
  /** `isNext` says that this node was in the generation before, so that nobody else can have had its shards. */
  onOwnership(ownership: Ownership, isNext: boolean): void;
  /** How far the owned shards have been read, for lag tools. */
  offsets(): (Partition & { offset: number })[];
}

/** The requests that kafkajs keeps to its consumer, which cannot send heartbeats in the background. */
interface Coordinator extends Broker {
  joinGroup(
    request: object,
  ): Promise<{ generationId: number; leaderId: string; memberId: string; members: GroupMember[] }>;
  syncGroup(request: object): Promise<{ memberAssignment: Buffer }>;
  heartbeat(request: object): Promise<unknown>;
  leaveGroup(request: object): Promise<unknown>;
}

/** Nodes that could not understand each other would have different names here, and Kafka would keep them apart. */
const PROTOCOL = "wakeline-cluster-2";
const HEARTBEAT_MS = 500;
const HEARTBEATS_PER_UPKEEP = 4;
const calledToRejoin = new Set(["REBALANCE_IN_PROGRESS", "ILLEGAL_GENERATION", "UNKNOWN_MEMBER_ID"]);
const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;

/** This node's membership of the consumer group. */
export class Group {
  memberId = "";
  private readonly node: NodeContext;
  private readonly listener: GroupListener;
  private readonly conditions: Conditions;
  private latest: Ownership | undefined;
  /** Kafka gives a member's partitions away only once it has joined again, or been silent for a whole session. */
  private leaseEndMs = 0;

  constructor(node: NodeContext, listener: GroupListener) {
    this.node = node;
    this.listener = listener;
    this.conditions = new Conditions(node.stop);
  }

  /** Why this node cannot be sure who owns what, if it cannot. */
  get doubt(): string | undefined {
    if (performance.now() < this.leaseEndMs) return undefined;
    return this.node.problems.first ?? "the cluster is agreeing on who owns which partition; try again shortly";
  }

  /** Only while it is certain to hold. */
  ownership(): Ownership {
    const { doubt } = this;
    if (doubt !== undefined) throw unavailable(doubt);
    return this.latest as Ownership;
  }

  async settled(): Promise<Ownership> {
    await this.conditions.until(() => this.doubt);
    return this.latest as Ownership;
  }

  run(): Promise<void> {
    return keepTrying(
      this.node.stop,
      () => this.stay(),
      (error) => {
        this.node.status.incidents.reconnect++;
        this.node.problems.note("group", error);
      },
    );
  }

  private async stay(): Promise<void> {
    const { options, stop } = this.node;
    const brokers = new Brokers(options);
    try {
      const coordinator = (await brokers.coordinator(options.group)) as Coordinator;
      while (!stop.aborted) {
        await this.runGeneration(coordinator).catch((error) => {
          if (error.type === "UNKNOWN_MEMBER_ID") this.memberId = "";
          if (!calledToRejoin.has(error.type)) throw error;
        });
      }
      this.leaseEndMs = 0;
      await coordinator.leaveGroup({ groupId: options.group, memberId: this.memberId });
    } finally {
      brokers.close();
    }
  }

  private async runGeneration(coordinator: Coordinator): Promise<void> {
    const { options, stop, problems } = this.node;
    const { ownership, isLeader, topics } = await this.join(coordinator);
    const identity = { groupId: options.group, groupGenerationId: ownership.generation, memberId: this.memberId };
    const isNext =
      this.latest?.generation === ownership.generation - 1 &&
      this.latest.nodes[this.latest.self].member === this.memberId;
    this.latest = ownership;
    this.listener.onOwnership(ownership, isNext);
    let isOutdated = false;
    for (let beats = 1; !stop.aborted && !isOutdated; beats++) {
      const sentMs = performance.now();
      await coordinator.heartbeat(identity);
      this.leaseEndMs = sentMs + groupTiming.sessionTimeout;
      problems.clear("group");
      this.conditions.review();
      await pause(HEARTBEAT_MS, stop);
      if (beats % HEARTBEATS_PER_UPKEEP > 0) continue;
      const offsets = this.listener
        .offsets()
        .map(({ topic, partition, offset }) => ({ topic, partitions: [{ partition, offset: String(offset) }] }));
      // Neither is awaited, since a heartbeat must not wait for another broker.
      coordinator.offsetCommit({ ...identity, topics: offsets }).catch(() => {});
      if (!isLeader) continue;
      this.countPartitions(topics).then(
        (counts) => {
          isOutdated ||= [...counts].some(([topic, count]) => ownership.owners[topic]?.length !== count);
        },
        () => {},
      );
    }
  }

  private async join(coordinator: Coordinator): Promise<{ ownership: Ownership; isLeader: boolean; topics: string[] }> {
    const { options, topics: own } = this.node;
    const { sessionTimeout, rebalanceTimeout } = groupTiming;
    const groupId = options.group;
    const offer: Offer = { url: options.advertise, fleets: [...options.topics], held: this.listener.held() };
    const metadata = MemberMetadata.encode({
      version: 0,
      topics: [own.fixes, ...options.topics.keys()],
      userData: Buffer.from(JSON.stringify(offer)),
    });
    this.leaseEndMs = 0;
    const { generationId, leaderId, memberId, members } = await coordinator.joinGroup({
      groupId,
      sessionTimeout,
      rebalanceTimeout,
      memberId: this.memberId,
      groupProtocols: [{ name: PROTOCOL, metadata }],
    });
    this.memberId = memberId;
    const isLeader = leaderId === memberId;
    const claims = members.map(claimOf).sort((a, b) => (a.url < b.url ? -1 : 1));
    const topics = [...new Set(claims.flatMap((claim) => claim.topics))];
    const groupAssignment = isLeader ? assignments(claims, await this.countPartitions(topics)) : [];
    const { memberAssignment } = await coordinator.syncGroup({ groupId, generationId, memberId, groupAssignment });
    const agreed: Omit<Ownership, "generation" | "self"> = JSON.parse(
      String(MemberAssignment.decode(memberAssignment)?.userData),
    );
    const self = agreed.nodes.findIndex(({ member }) => member === memberId);
    return { ownership: { ...agreed, generation: generationId, self }, isLeader, topics };
  }

  private async countPartitions(topics: string[]): Promise<Map<string, number>> {
    const counts = new Map<string, number>();
    for (const topic of topics) counts.set(topic, await this.node.brokers.partitionCount(topic));
    return counts;
  }
}

type Offer = Pick<Claim, "url" | "held"> & Pick<Ownership, "fleets">;

function claimOf({ memberId, memberMetadata }: GroupMember): Claim & Offer {
  const { topics, userData } = MemberMetadata.decode(memberMetadata) as { topics: string[]; userData: Buffer };
  return { ...(JSON.parse(String(userData)) as Offer), member: memberId, topics };
}

function assignments(claims: (Claim & Offer)[], partitionCounts: Map<string, number>): GroupMemberAssignment[] {
  const owners = assign(claims, partitionCounts);
  const nodes = claims.map(({ member, url }) => ({ member, url }));
  const fleets = [...new Map(claims.flatMap((claim) => claim.fleets))];
  const userData = Buffer.from(JSON.stringify({ nodes, owners, fleets }));
  return claims.map(({ member }, node) => {
    const own = Object.entries(owners).map(([topic, of]) => [topic, [...of.keys()].filter((at) => of[at] === node)]);
    return {
      memberId: member,
      memberAssignment: MemberAssignment.encode({ version: 0, assignment: Object.fromEntries(own), userData }),
    };
  });
}

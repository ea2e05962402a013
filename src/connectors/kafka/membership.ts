import { keepTrying, pause } from "../retries.js";
import { Channel, GROUP } from "./channel.js";
import type { KafkaClient } from "./client.js";
import { isFault } from "./faults.js";
import { type Broker, kafkajs } from "./kafkajs.js";
import type { Partition } from "./options.js";

/** Kafka gives a member's partitions away only once it has joined again, or been silent for this long. */
export const SESSION_MS = 6000;
const REBALANCE_MS = 10_000;
const HEARTBEAT_MS = 500;
const HEARTBEATS_PER_COMMIT = 4;
const PATIENCE_MS = 2000;
const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;

/** What a member tells the group's leader. `data` is JSON. */
export interface Offer {
  topics: string[];
  data: string;
}

/** What the leader gives a member: partitions by topic, which lag tools show, and JSON. */
export interface Share {
  partitions: Record<string, number[]>;
  data: string;
}

export interface Generation {
  number: number;
  memberId: string;
  isLeader: boolean;
  /** Only the leader knows. */
  memberCount: number | undefined;
  data: string;
}

/** What a single server and a node each do in their consumer group. */
export interface GroupRole {
  /** Members that could not understand each other have different names here, and Kafka keeps them apart. */
  readonly protocol: string;
  /** Called just before each request to join. */
  offer(): Promise<Offer>;
  /** On the leader: a share for each member. */
  assign(members: (Offer & { memberId: string })[]): Promise<Share[]>;
  onGeneration(generation: Generation): void;
  /** Kafka has confirmed the generation, in answer to a request that was sent at this time. */
  onHeartbeat(sentMs: number): void;
  /** How far partitions have been read. They are committed only so that lag tools work. */
  offsets(): (Partition & { offset: number })[];
}

/** Keeps a place in a consumer group, with heartbeats that wait for nothing else. */
export class Membership {
  memberId = "";
  private readonly channel: Channel;
  private readonly groupId: string;
  private readonly role: GroupRole;
  /** Absent when it has to join. It outlasts a move of the coordinator. */
  private generation: number | undefined;
  private committed = "";

  constructor(client: KafkaClient, groupId: string, role: GroupRole) {
    this.channel = new Channel(client, PATIENCE_MS);
    this.groupId = groupId;
    this.role = role;
  }

  /** Has the group agree anew. */
  rejoin(): void {
    this.generation = undefined;
  }

  /** Leaves the group at the end, so that the others need not wait for the session to run out. */
  async run(stop: AbortSignal, onError: (error: unknown) => void): Promise<void> {
    await keepTrying(stop, () => this.stay(stop), onError);
    const { groupId, memberId } = this;
    if (memberId !== "") await this.ask((broker) => broker.leaveGroup({ groupId, memberId })).catch(() => {});
    this.close();
  }

  close(): void {
    this.channel.close();
  }

  private ask<Result>(request: (broker: Broker) => Promise<Result>, waitMs?: number): Promise<Result> {
    return this.channel.toCoordinator(GROUP, this.groupId, request, waitMs);
  }

  private async stay(stop: AbortSignal): Promise<void> {
    for (let beats = 1; !stop.aborted; beats++) {
      try {
        const groupGenerationId = this.generation ?? (await this.join());
        const identity = { groupId: this.groupId, groupGenerationId, memberId: this.memberId };
        const sentMs = performance.now();
        await this.ask((broker) => broker.heartbeat(identity));
        this.role.onHeartbeat(sentMs);
        await pause(HEARTBEAT_MS, stop);
        if (beats % HEARTBEATS_PER_COMMIT === 0) this.commitOffsets(identity);
      } catch (error) {
        if (!isFault(error, "REBALANCE_IN_PROGRESS", "ILLEGAL_GENERATION", "UNKNOWN_MEMBER_ID")) throw error;
        if (error.type === "UNKNOWN_MEMBER_ID") this.memberId = "";
        this.rejoin();
      }
    }
  }

  private async join(): Promise<number> {
    const { groupId, role } = this;
    const { topics, data } = await role.offer();
    const metadata = MemberMetadata.encode({ version: 0, topics, userData: Buffer.from(data) });
    const request = {
      groupId,
      sessionTimeout: SESSION_MS,
      rebalanceTimeout: REBALANCE_MS,
      groupProtocols: [{ name: role.protocol, metadata }],
    };
    const { generationId, leaderId, memberId, members } = await this.ask(
      (broker) => broker.joinGroup({ ...request, memberId: this.memberId }),
      REBALANCE_MS,
    );
    this.memberId = memberId;
    const isLeader = leaderId === memberId;
    const offers = members.map((member) => {
      const decoded = MemberMetadata.decode(member.memberMetadata);
      return { memberId: member.memberId, topics: decoded?.topics ?? [], data: String(decoded?.userData) };
    });
    const groupAssignment = (isLeader ? await role.assign(offers) : []).map((share, i) => ({
      memberId: offers[i].memberId,
      memberAssignment: MemberAssignment.encode({
        version: 0,
        assignment: share.partitions,
        userData: Buffer.from(share.data),
      }),
    }));
    const { memberAssignment } = await this.ask(
      (broker) => broker.syncGroup({ groupId, generationId, memberId, groupAssignment }),
      REBALANCE_MS,
    );
    [this.generation, this.committed] = [generationId, ""];
    const agreed = String(MemberAssignment.decode(memberAssignment)?.userData);
    role.onGeneration({
      number: generationId,
      memberId,
      isLeader,
      memberCount: isLeader ? members.length : undefined,
      data: agreed,
    });
    return generationId;
  }

  /** A failure is the heartbeat's to notice, and lag tools can wait for the next round. */
  private commitOffsets(identity: object): void {
    const topics = this.role
      .offsets()
      .map(({ topic, partition, offset }) => ({ topic, partitions: [{ partition, offset: String(offset) }] }));
    const text = JSON.stringify(topics);
    if (topics.length === 0 || text === this.committed) return;
    this.ask((broker) => broker.offsetCommit({ ...identity, topics })).then(
      () => Object.assign(this, { committed: text }),
      () => {},
    );
  }
}

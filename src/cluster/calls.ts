import * as z from "zod";
import { sizesOfFleets } from "../engine/operations.js";
import type { FleetInfo } from "../protocol/database.js";
import type { Logger } from "../protocol/logger.js";
import { NameList } from "../protocol/name-list.js";
import { strict, validate } from "../protocol/validate.js";
import { listOf } from "../protocol/values.js";
import { partitionOfShard } from "./assignment.js";
import type { Group, Member, Ownership } from "./group.js";
import type { Peers } from "./peers.js";
import { addOutcomes, NO_OUTCOME, type Outcome } from "./shards/outcomes.js";
import type { OwnedShards } from "./shards/owned.js";
import type { ShardContext } from "./shards/shard.js";
import { unavailable } from "./waiting.js";

/** A node with all its parts. */
export interface Cluster extends ShardContext {
  ownedShards: OwnedShards;
  peers: Peers;
  /** Tells this run of the node from any other. */
  runId: string;
  /** When another node last reached this one at its address. */
  greeted: { atMs: number };
  reportSplit: Logger["error"];
}

/** Whom a request is meant for, and under which ownership. */
export const addressee = { member: z.string(), generation: z.int() };
export type Addressee = z.output<z.ZodObject<typeof addressee>>;

const schemas = {
  identify: strict({}),
  greet: strict({ from: z.string() }),
  shards: strict({}),
  checkpoint: strict({}),
  sizes: strict({ ids: listOf(z.string()).optional() }),
  matching: strict({ fleet: z.string(), ids: listOf(z.string()) }),
  locate: strict({ topic: z.string(), fleet: z.string(), ids: listOf(z.string()) }),
  homes: strict({ topic: z.string(), fleet: z.string(), ids: listOf(z.string()) }),
  reach: strict({ offsets: listOf(z.tuple([z.string(), z.number()])), write: z.string().optional() }),
};
const envelope = strict({ ...addressee, call: z.enum(Object.keys(schemas) as Call[]), args: z.unknown() });

type Call = keyof typeof schemas;
type Args<Name extends Call> = z.output<(typeof schemas)[Name]>;

export interface ShardStatus {
  topic: string;
  partition: number;
  state: "ready" | "rebuilding" | "paused";
  offset: number;
  /** Absent while the partition's leader cannot be heard. */
  lag?: number;
  problem?: string;
}

interface Results {
  identify: { runId: string };
  greet: object;
  checkpoint: object;
  shards: { rows: ShardStatus[]; problem?: string };
  sizes: { rows: FleetInfo[] };
  matching: { ids: string[] };
  /** The partition of each id or -1, and some other objects with theirs. */
  locate: { partitions: number[]; examples: [id: string, partition: number][] };
  /** For each id, the partitions here that have it or are about to store it; and whether all of them have caught up. */
  homes: { partitions: number[][]; isWhole: boolean };
  reach: Outcome;
}

const EXAMPLES = 16;

export function shardStatuses({ ownedShards, problems }: Cluster): ShardStatus[] {
  return Array.from(
    ownedShards.shards.values(),
    ({ topic, partition, name, isReady, refusal, position, lag, isLagKnown }) => ({
      topic,
      partition,
      state: !isReady ? "rebuilding" : refusal ? "paused" : "ready",
      offset: position,
      lag: isLagKnown ? lag : undefined,
      problem: problems.of(name),
    }),
  );
}

/** Throws unless this node is who the caller takes it for, and owns what the caller counts on. */
export function checkAddressee({ group }: Cluster, to: Addressee): void {
  if (group.ownership().generation !== to.generation)
    throw unavailable("partitions are changing owners; try again shortly");
  checkMember(group, to.member);
}

function checkMember(group: Group, member: string): void {
  if (group.memberId !== member) throw unavailable("another node answers at its address; check its --advertise");
}

type Handler<Name extends Call> = (
  cluster: Cluster,
  args: Args<Name>,
  check: (topic?: string) => void,
) => Results[Name] | Promise<Results[Name]>;

const handlers: { [Name in Call]: Handler<Name> } = {
  identify: ({ runId }) => ({ runId }),

  greet({ greeted, group }, { from }) {
    if (from !== group.memberId) greeted.atMs = performance.now();
    return {};
  },

  shards: (cluster) => ({
    rows: shardStatuses(cluster),
    problem: cluster.group.notReadyReason ?? cluster.ownedShards.notReadyReason(),
  }),

  async checkpoint({ checkpoints }) {
    await checkpoints?.writeNow();
    return {};
  },

  async sizes({ engine }, { ids }, check) {
    check();
    const sizes = await sizesOfFleets(engine.state, ids && new NameList(ids));
    return { rows: Array.from(sizes, ([name, size]) => ({ name, ...size })) };
  },

  async matching({ engine }, { fleet, ids }, check) {
    const found = await engine.state.fleets.get(fleet)?.ids.matching(new NameList(ids));
    check();
    return { ids: found ?? [] };
  },

  locate({ engine }, { topic, fleet, ids }, check) {
    check(topic);
    const store = engine.state.fleets.get(fleet);
    const partitionOf = (id: string): number => Number(store?.homeOf(id)?.slice(topic.length + 1) ?? -1);
    const examples = Array.from({ length: EXAMPLES }, (_, object) => store?.ids.idOf(object) ?? []).flat();
    return { partitions: ids.map(partitionOf), examples: examples.map((id) => [id, partitionOf(id)]) };
  },

  homes({ engine, ownedShards }, { topic, fleet, ids }) {
    const store = engine.state.fleets.get(fleet);
    const shards = [...ownedShards.shards.values()].filter(
      (shard) => shard.topic === topic && shard.unverifiedIds.has(fleet),
    );
    const partitions = ids.map((id) => {
      const home = store?.homeOf(id);
      const claimed = shards
        .filter(({ unverifiedIds }) => unverifiedIds.get(fleet)?.has(id))
        .map(({ partition }) => partition);
      return home !== undefined && ownedShards.shards.has(home) ? [partitionOfShard(home), ...claimed] : claimed;
    });
    return { partitions, isWhole: ownedShards.notReadyReason(topic) === undefined };
  },

  async reach({ ownedShards, catalog }, { offsets, write }) {
    // Without a write, the caller may be waiting for an erasure, which this node must first hear of.
    if (write === undefined) await catalog.follower.catchUp();
    const { erasureCount } = catalog;
    let total = NO_OUTCOME;
    for (const [name, offset] of offsets) {
      const shard = ownedShards.shardOf(name);
      await shard.reach(offset, write === undefined ? erasureCount : 0);
      total = addOutcomes(total, shard.outcomeOf(write ?? ""));
    }
    return total;
  },
};

/** Answers the op `node`, by which nodes ask each other for what is not a query. */
export async function answerCall(cluster: Cluster, request: unknown): Promise<object> {
  const { call, args, ...to } = validate(envelope, request, "node");
  // A node asks who is at its own address before it is a member.
  if (call !== "identify") checkMember(cluster.group, to.member);
  const handle = handlers[call] as Handler<Call>;
  return handle(cluster, validate(schemas[call], args, call), (topic) => {
    checkAddressee(cluster, to);
    cluster.ownedShards.checkWhole(topic);
  });
}

/** `node` is an index into the ownership's nodes, and may be this one. */
export function callNode<Name extends Call>(
  cluster: Cluster,
  { nodes, self, generation }: Ownership,
  node: number,
  call: Name,
  args: Args<Name>,
): Promise<Results[Name]> {
  const peer: Member = nodes[node];
  const request = { member: peer.member, generation, call, args };
  return (node === self ? answerCall(cluster, request) : cluster.peers.call(peer, "node", request)) as Promise<
    Results[Name]
  >;
}

/** The nodes that own any of a topic. Throws if none does. */
export function ownersOf({ owners }: Ownership, topic: string): number[] {
  if (!owners[topic]?.length)
    throw unavailable(
      `no node reads the topic ${topic}; create it, give it to the nodes with --kafka-topic, or drop its fleet`,
    );
  return [...new Set(owners[topic])];
}

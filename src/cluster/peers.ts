import { type Request, Requests } from "../client/requests.js";
import { toWakelineError, type WakelineError } from "../protocol/errors.js";
import type { FollowPage } from "../protocol/follow.js";
import type { ServerFrame } from "../protocol/frames.js";
import type { Member } from "./group.js";
import { unavailable } from "./waiting.js";

/** Three silent periods are as long as Kafka waits for a silent member. */
const HEARTBEAT_MS = 2000;
/** How many frames another node may send ahead of the merge. */
const CREDIT = 8;

interface PeerLink {
  requests: Requests;
  opened: Promise<void>;
  /** Rejects `opened`, if it is still pending. */
  fail(error: unknown): void;
}

/** The other nodes, reached as any client reaches them. A link is made when needed, and forgotten when it breaks. */
export class Peers {
  private readonly token: string | undefined;
  private readonly links = new Map<string, PeerLink>();

  constructor(token: string | undefined) {
    this.token = token;
  }

  async call<Result>(peer: Member, op: string, args: object): Promise<Result> {
    const { request } = await this.begin(peer, (id) => JSON.stringify({ ...args, id, op }));
    return (await nextFrame(peer, request)).result as Result;
  }

  /** The frames that answer a query, up to its result. */
  async *flow(
    peer: Member,
    encode: (frame: object) => string | Uint8Array,
    signal: AbortSignal,
  ): AsyncGenerator<ServerFrame> {
    const { requests, request } = await this.begin(peer, (id) => encode({ id, op: "query", credit: CREDIT }));
    const end = (): void => {
      requests.end(request);
      request.fail(toWakelineError(signal.reason));
    };
    if (signal.aborted) end();
    else signal.addEventListener("abort", end);
    try {
      for (let frame: ServerFrame | undefined; frame?.result === undefined; ) {
        frame = await nextFrame(peer, request);
        requests.addCredit(request, 1);
        yield frame;
      }
    } finally {
      signal.removeEventListener("abort", end);
      requests.end(request);
    }
  }

  /** The pages of a `follow` of another node's objects. Each is made when it is asked for. */
  async *follow(peer: Member, args: object, signal: AbortSignal): AsyncGenerator<FollowPage, never> {
    const { requests, request } = await this.begin(
      peer,
      (id) => () => JSON.stringify({ ...args, id, op: "follow", credit: 1 }),
    );
    const end = (): void => {
      requests.end(request);
      request.fail(unavailable("it is no longer followed"));
    };
    if (signal.aborted) end();
    else signal.addEventListener("abort", end);
    for (;;) {
      const { update } = await nextFrame(peer, request);
      if (!update) continue;
      yield update;
      requests.addCredit(request, 1);
    }
  }

  /** Fails whatever still waits for a node that has left. */
  keepOnly(nodes: Member[]): void {
    for (const member of this.links.keys()) if (!nodes.some((node) => node.member === member)) this.forget(member);
  }

  private forget(member: string): void {
    const link = this.links.get(member);
    const error = unavailable("the link to it has closed");
    this.links.delete(member);
    link?.requests.close(error);
    link?.fail(error);
  }

  private async begin(
    peer: Member,
    encode: Parameters<Requests["begin"]>[1],
  ): Promise<{ requests: Requests; request: Request }> {
    if (peer.isAway) throw unavailable(`the node ${peer.url} has stopped, and its partitions wait a little for it`);
    const link = this.links.get(peer.member) ?? this.open(peer);
    try {
      await link.opened;
    } catch (error) {
      if (this.links.get(peer.member) === link) this.forget(peer.member);
      throw fromPeer(peer, error, true);
    }
    return { requests: link.requests, request: link.requests.begin("once", encode) };
  }

  private open({ member, url }: Member): PeerLink {
    const requests = new Requests([url], {
      token: this.token,
      heartbeatMs: HEARTBEAT_MS,
      onStatus: (status) => status === "reconnecting" && this.forget(member),
    });
    let fail: (error: unknown) => void = () => {};
    const opened = new Promise<void>((resolve, reject) => {
      fail = reject;
      requests.link.open().then(resolve, reject);
    });
    const link = { requests, opened, fail };
    this.links.set(member, link);
    return link;
  }
}

/** A fault of the user's query passes as it is. A fault between the nodes is not theirs, and names the node. */
function fromPeer({ url }: Member, cause: unknown, isOfLink: boolean = false): WakelineError {
  const error = toWakelineError(cause);
  const failure = (why: string): WakelineError => unavailable(`the node ${url} cannot answer: ${why}`);
  if (error.code === "unauthorized")
    return failure("it refuses this node's token; give all nodes the same admin token");
  if (isOfLink) return failure("it cannot be reached; if it is running, check its --advertise");
  return error.code === "unavailable" || error.code === "forbidden" ? failure(error.message) : error;
}

async function nextFrame(peer: Member, request: Request): Promise<ServerFrame> {
  try {
    return (await request.next()) as ServerFrame;
  } catch (error) {
    throw fromPeer(peer, error);
  }
}

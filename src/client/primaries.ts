import { openSocket } from "#websocket";
import type { Standing } from "../protocol/frames.js";

/** A server that is away delays each survey by this, so it begins short, and grows on a link where none is so quick. */
const [LEAST_WAIT_MS, MOST_WAIT_MS] = [1000, 16_000];

export function standingIn(hello: unknown): Standing | undefined {
  return (hello as { replication?: Standing } | undefined)?.replication;
}

/** Nothing if the server does not answer soon. */
function ask(url: string, token: string | undefined, waitMs: number): Promise<{ standing?: Standing } | undefined> {
  return new Promise((resolve) => {
    const socket = openSocket(url, () => {});
    const end = (answer?: { standing?: Standing }): void => {
      clearTimeout(timer);
      socket.onopen = socket.onmessage = socket.onclose = null;
      if (socket.terminate) socket.terminate();
      else socket.close();
      resolve(answer);
    };
    const timer = setTimeout(end, waitMs);
    socket.onopen = () => socket.send(JSON.stringify({ id: 0, op: "hello", token }));
    socket.onerror = () => {};
    socket.onclose = () => end();
    socket.onmessage = ({ data }) => {
      try {
        const { result } = JSON.parse(data as string);
        end(result && { standing: standingIn(result) });
      } catch {
        end();
      }
    };
  });
}

/** Finds the primary among some servers, and remembers the newest term that any has shown. */
export class Primaries {
  private readonly urls: readonly string[];
  private newest: Standing | undefined;
  private waitMs = LEAST_WAIT_MS;

  constructor(urls: readonly string[]) {
    this.urls = urls;
  }

  note(standing: Standing | undefined): void {
    if (standing?.database === undefined) return;
    const { newest, urls } = this;
    if (!newest || (standing.database === newest.database ? standing.term > newest.term : urls.length === 1))
      this.newest = standing;
  }

  /** Among several servers, one that has come back empty is outdated too. */
  isOutdated(standing: Standing | undefined): boolean {
    const { newest, urls } = this;
    if (!newest || (urls.length === 1 && standing?.database !== newest.database)) return false;
    return standing === undefined || standing.database !== newest.database || standing.term < newest.term;
  }

  /** Asks them all. Gives the index of the primary if it answers, and whether all said that they are replicas. */
  async survey(token: string | undefined): Promise<{ primary?: number; hasNone: boolean }> {
    const answers = await Promise.all(this.urls.map((url) => ask(url, token, this.waitMs)));
    if (!answers.some(Boolean)) this.waitMs = Math.min(MOST_WAIT_MS, 2 * this.waitMs);
    for (const answer of answers) this.note(answer?.standing);
    const primary = answers.findIndex(
      (answer) => answer?.standing?.role === "primary" && !this.isOutdated(answer.standing),
    );
    const hasNone = answers.every((answer) => answer?.standing?.role === "replica");
    return { ...(primary >= 0 && { primary }), hasNone };
  }
}

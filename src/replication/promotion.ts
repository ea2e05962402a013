// A promotion is in the log, which other replicas copy. That it was this server's own is in a file beside the log.
import type { State } from "../engine/state/state.js";
import type { Disk } from "../storage/disk.js";
import { mustSync, writeWhole } from "../storage/files.js";
import { greet, greetingOf, type Upstream } from "./replica.js";

const FILE = "promoted";
const ASK_WITHIN_MS = 3000;

/** Call before the run with this token is logged. Until then the file means nothing. */
export async function notePromotion(disk: Disk, term: number, token: string): Promise<void> {
  await writeWhole(disk, FILE, [Buffer.from(`${term} ${token}\n`)]);
  await mustSync(disk.syncNames());
}

async function beganTerm({ lineage }: State, disk: Disk): Promise<boolean> {
  if (!(await disk.list()).includes(FILE)) return false;
  const [file, bytes] = [await disk.open(FILE, "read"), Buffer.alloc(64)];
  const length = await file.read(bytes, 0).finally(() => file.close());
  const [term, token] = bytes.toString("utf8", 0, length).trim().split(" ");
  // The oldest runs are forgotten in the end.
  const isLogged = lineage.runs.some((run) => run.token === token) || lineage.runs[0]?.term === lineage.term;
  return Number(term) === lineage.term && isLogged;
}

/** Whether a server that is started with --replica-of follows. One that was promoted does only if a later term is there. */
export async function shouldFollow(upstream: Upstream, state: State, disk: Disk | undefined): Promise<boolean> {
  if (!disk || !(await beganTerm(state, disk))) return true;
  const greeting = { ...greetingOf(state, disk), asksOnly: true };
  const met = await greet(upstream, greeting, AbortSignal.timeout(ASK_WITHIN_MS)).catch(() => undefined);
  met?.socket.terminate();
  return (met?.answer.snapshot?.term ?? 0) > state.lineage.term;
}

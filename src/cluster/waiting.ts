import { pause } from "../connectors/retries.js";
import { WakelineError } from "../protocol/errors.js";
import { limits } from "../protocol/limits.js";
import type { NodeContext } from "./context.js";

export function unavailable(cause: string): WakelineError {
  return new WakelineError("unavailable", cause);
}

/** Lets any number of callers wait for a condition on one object's state. */
export class Conditions {
  private readonly waiters = new Set<() => void>();
  private readonly stop: AbortSignal;

  constructor(stop: AbortSignal) {
    this.stop = stop;
    stop.addEventListener("abort", () => this.review());
  }

  /** Call after any change to the state. */
  review(): void {
    for (const check of this.waiters) check();
  }

  /** `notReadyReason` says what is being waited for, or nothing once the wait is over. */
  until(notReadyReason: () => string | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      const check = (isLast = this.stop.aborted): void => {
        const cause = notReadyReason();
        if (cause !== undefined && !isLast) return;
        clearTimeout(timer);
        this.waiters.delete(check);
        if (cause === undefined) resolve();
        else reject(unavailable(cause));
      };
      const timer = setTimeout(() => check(true), limits.clusterWaitMs);
      this.waiters.add(check);
      check();
    });
  }
}

const RETRY_MS = 200;

/** Tries `work` again while the cluster is unavailable, for as long as a failover may take. */
export async function retryWhileUnavailable<Result>(node: NodeContext, work: () => Promise<Result>): Promise<Result> {
  const deadlineMs = performance.now() + limits.clusterWaitMs;
  for (;;) {
    try {
      return await work();
    } catch (error) {
      const isPassing = error instanceof WakelineError && error.code === "unavailable";
      if (!isPassing || node.stop.aborted || performance.now() > deadlineMs) throw error;
      await pause(RETRY_MS, node.stop);
    }
  }
}

/** With an archive, partitions change owners in moments, so a read waits for that. Without one it may take hours. */
export function throughSwitch<Result>(node: NodeContext, read: () => Promise<Result>): Promise<Result> {
  return node.engine.archiver ? retryWhileUnavailable(node, read) : read();
}

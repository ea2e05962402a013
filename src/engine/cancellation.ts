/** What is needed of a signal to be told of a cancellation. An `AbortSignal` is one. */
export interface CancelSignal {
  readonly aborted: boolean;
  readonly reason: unknown;
  addEventListener(type: "abort", listener: () => void): void;
  removeEventListener(type: "abort", listener: () => void): void;
}

/** An `AbortController` costs as much as a small query does. This makes one only if its `signal` is asked for. */
export class Cancellation implements CancelSignal {
  aborted = false;
  private controller: AbortController | undefined;
  private listeners: (() => void)[] = [];
  private reasonOf: (() => unknown) | undefined;

  get reason(): unknown {
    return this.reasonOf?.();
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.aborted) this.controller.abort(this.reason);
    return this.controller.signal;
  }

  /** An error is costly too, so the reason is made only when it is needed. */
  abort(reasonOf?: () => unknown): void {
    if (this.aborted) return;
    this.aborted = true;
    this.reasonOf = reasonOf;
    this.controller?.abort(this.reason);
    for (const listener of this.listeners) listener();
  }

  throwIfAborted(): void {
    if (this.aborted) throw this.reason;
  }

  addEventListener(_type: "abort", listener: () => void): void {
    this.listeners.push(listener);
  }

  removeEventListener(_type: "abort", listener: () => void): void {
    this.listeners = this.listeners.filter((other) => other !== listener);
  }
}

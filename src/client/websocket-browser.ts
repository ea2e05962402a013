/** The part of a WebSocket that browsers and the ws package have in common. */
export interface Socket {
  binaryType: string;
  onopen: (() => void) | null;
  onmessage: ((event: { data: unknown }) => void) | null;
  onerror: ((event: { message?: string }) => void) | null;
  onclose: (() => void) | null;
  send(frame: string | Uint8Array): void;
  close(): void;
  /** Closes without waiting for the other end. Browsers cannot. */
  terminate?(): void;
}

/** `onBytes` hears of each part of a frame as it comes, which a browser cannot tell. */
export function openSocket(url: string, _onBytes: () => void): Socket {
  return new WebSocket(url) as unknown as Socket;
}

import { WebSocket } from "ws";
import type { Socket } from "./websocket-browser.js";

export function openSocket(url: string): Socket {
  // Answers come from a server that the caller chose, and a large layer is one frame.
  return new WebSocket(url, { maxPayload: 0, perMessageDeflate: false }) as unknown as Socket;
}

import { WebSocket } from "ws";
import type { Socket } from "./websocket-browser.js";

export function openSocket(url: string, onBytes: () => void): Socket {
  // Answers come from a server that the caller chose, and a large layer is one frame.
  const socket = new WebSocket(url, { maxPayload: 0, perMessageDeflate: false });
  // Listening any sooner would take bytes away from the library.
  socket.once("upgrade", (response) => socket.once("open", () => response.socket.on("data", onBytes)));
  return socket as unknown as Socket;
}

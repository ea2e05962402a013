import { badRequest, show } from "../protocol/errors.js";
import { SOCKET_PATH } from "../protocol/frames.js";

export function socketUrl(given: string): string {
  try {
    const url = new URL(given.includes("://") ? given.replace(/^http/, "ws") : `ws://${given}`);
    if (!/^wss?:$/.test(url.protocol)) throw new TypeError();
    if (!url.pathname.endsWith(SOCKET_PATH)) url.pathname = url.pathname.replace(/\/$/, "") + SOCKET_PATH;
    return url.href;
  } catch {
    throw badRequest(`${show(given)} is no server address; give one such as ws://localhost:7420`);
  }
}

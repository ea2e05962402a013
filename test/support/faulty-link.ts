import { once } from "node:events";
import { connect as connectTcp, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { onTestFinished } from "vitest";

/** A proxy in front of a server that can swallow its answers, slow down, or cut every connection. */
export async function faultyLink(url) {
  const sockets = new Set();
  const link = { swallows: false, cut: () => sockets.forEach((socket) => void socket.destroy()) };
  const relay = async (from, to, isSwallowed) => {
    try {
      for await (const bytes of from) {
        const step = link.bytesPerTick ?? bytes.length;
        for (let at = 0; at < bytes.length && !isSwallowed(); at += step) {
          to.write(bytes.subarray(at, at + step));
          if (link.bytesPerTick) await sleep(20);
        }
      }
    } catch {}
  };
  const proxy = createServer((near) => {
    const far = connectTcp(new URL(url).port, "127.0.0.1");
    for (const socket of [near, far]) sockets.add(socket.on("error", () => {}));
    relay(near, far, () => false);
    relay(far, near, () => link.swallows);
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => link.cut() ?? void proxy.close());
  return Object.assign(link, { url: `ws://127.0.0.1:${proxy.address().port}` });
}

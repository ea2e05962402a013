// A client for the Redis protocol, which Tile38 speaks.
import { once } from "node:events";
import { connect } from "node:net";

export const encode = (...words) =>
  `*${words.length}\r\n${words.map((word) => `$${String(word).length}\r\n${word}\r\n`).join("")}`;

/** The reply that begins at an index of some ASCII text, and where it ends; nothing if it has not all come. */
function replyAt(text, start) {
  const lineEnd = text.indexOf("\r\n", start);
  if (lineEnd < 0) return undefined;
  const [kind, line] = [text[start], text.slice(start + 1, lineEnd)];
  let end = lineEnd + 2;
  if (kind === "-") throw new Error(`the peer answered ${line}`);
  if ((kind !== "$" && kind !== "*") || line === "-1") return [line, end];
  if (kind === "$") return end + +line + 2 > text.length ? undefined : [text.slice(end, end + +line), end + +line + 2];
  const items = [];
  while (items.length < +line) {
    const item = replyAt(text, end);
    if (!item) return undefined;
    items.push(item[0]);
    end = item[1];
  }
  return [items, end];
}

/** `onPush` gets the replies that no command waits for. */
export async function openResp(port, onPush) {
  const [socket, waiting] = [connect({ port, host: "127.0.0.1", noDelay: true }).setEncoding("latin1"), []];
  let text = "";
  socket.on("data", (more) => {
    let at = 0;
    text += more;
    for (let reply = replyAt(text, at); reply; reply = replyAt(text, at)) {
      at = reply[1];
      if (waiting.length === 0) onPush(reply[0]);
      else if (--waiting[0].count === 0) waiting.shift().resolve(reply[0]);
    }
    text = text.slice(at);
  });
  await once(socket, "connect");
  /** Sends encoded commands in one pipeline, and gives the last reply. */
  const send = (commands) =>
    new Promise((resolve) => {
      if (commands.length === 0) return resolve();
      waiting.push({ count: commands.length, resolve });
      socket.write(commands.join(""));
    });
  return { send, close: () => socket.destroy() };
}

// The least that a durable relay can do: sync each batch, and pass its first line on to every other socket.
import { open } from "node:fs/promises";
import { WebSocketServer } from "ws";

const log = await open(process.argv[2], "a");
const server = new WebSocketServer({ host: "127.0.0.1", port: 0 }, () =>
  console.log(`listening on http://127.0.0.1:${server.address().port}`),
);
let last = Promise.resolve();
server.on("connection", (writer) =>
  writer.on("message", (batch) => {
    last = last.then(async () => {
      await log.write(batch);
      await log.datasync();
      const events = batch.subarray(0, batch.indexOf("\n"));
      for (const reader of server.clients) if (reader !== writer) reader.send(events, { binary: false });
    });
  }),
);

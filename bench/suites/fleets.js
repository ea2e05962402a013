import { count, median, ms, Table, timed, times } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { pipelined, serve } from "../support/server.js";

const [FLEETS, WRITES, ROUNDS] = [2000, 2000, 7];

async function serverWith(fleets, flags) {
  const server = await serve(...flags);
  const names = Array.from({ length: fleets }, (_, i) => `fleet${i}`);
  await pipelined(names, 64, (name) =>
    server.db.ingest(name, { id: "van", t: Date.UTC(2026, 0, 1), lon: 10, lat: 50 }),
  );
  return Object.assign(server, { spent: [] });
}

/** The two servers take turns, so that a drift in the machine's speed falls on both. */
async function compare(flagsOf) {
  const servers = [await serverWith(1, flagsOf()), await serverWith(FLEETS, flagsOf())];
  for (let round = 0, t = Date.UTC(2026, 0, 2); round < ROUNDS; round++) {
    for (const { db, spent } of servers) {
      const write = async () => {
        for (let i = 0; i < WRITES; i++) await db.ingest("fleet0", { id: "van", t: t++, lon: 10, lat: 50 });
      };
      spent.push((await timed(write)).ms / WRITES);
    }
  }
  const stops = [];
  for (const server of servers) stops.push((await timed(() => server.stop())).ms);
  return { writes: servers.map(({ spent }) => median(spent)), stops };
}

export default async function () {
  const table = new Table("over WebSocket, one at a time", "1 fleet", `${count(FLEETS)} fleets`, "ratio");
  const row = (name, [alone, among]) => table.row(name, ms(alone), ms(among), times(among / alone));
  row("a write of one fix, `--ephemeral`", (await compare(() => ["--ephemeral"])).writes);
  const durable = await compare(() => ["--data", scratchDirectory()]);
  row("the same, durable", durable.writes);
  row("a stop, with its snapshot", durable.stops);
  return [table];
}

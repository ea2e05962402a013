import { cpSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { archivedKeys, filesIn, fromPython, keysOf, seaweed } from "../support/archives.js";
import {
  client,
  eventually,
  fix,
  served,
  serveProcess,
  square,
  T0,
  temporaryDirectory,
  temporaryFile,
  wakeline,
} from "../support/harness.js";
import { lacks } from "../support/needs.js";

const DAY = 86_400;

async function archiving({ url = temporaryDirectory(), engine = {}, ...internals } = {}) {
  const server = await served({ engine, internals: { archive: { url, everyMs: 600_000 }, tickMs: 20, ...internals } });
  return { ...server, folder: url, pass: () => server.engine.archiver.pass() };
}

async function run(query, fleet, more = [], env = {}) {
  const args = ["run", JSON.stringify(query), "--fleet", `vans=${fleet}`, ...more, "--format", "json"];
  const { stdout, stderr } = await wakeline(args, { env });
  return { rows: stdout && JSON.parse(stdout).rows, stderr };
}

const awkward = [
  fix("a", 0, 10.5, 50.5, { speed: 1.25, heading: 90, props: { load: 0.1 + 0.2, name: "é", ok: true } }),
  fix("a", 1, -180, -90, { props: { load: "full", Name: "x", date: 7, "a.b": 1, geometry: "g", t: "t" } }),
  fix("😀", DAY, 179.9999999, 1, { props: { later: 1e308, constructor: 1 } }),
  fix("007", 2 * DAY - 0.001, 1),
];

describe("the archive", () => {
  test("gives back every fix and prop, by fleet and day, after a clean stop", async () => {
    const { db, server, folder } = await archiving();
    await db.ingest("vans", awkward);
    await db.ingest("ships", fix("s", 0, 1));
    const { rows } = await db.query({ type: "fixes", fleet: "vans" });
    await server.close();
    expect(filesIn(folder).map((name) => name.split("/part")[0])).toEqual([
      "fleet=ships/date=2026-01-01",
      "fleet=vans/date=2026-01-01",
      "fleet=vans/date=2026-01-02",
    ]);
    expect((await run({ type: "fixes", fleet: "vans" }, folder)).rows).toEqual(rows);
    const other = await served();
    expect((await wakeline(["import", "old", folder, "--url", other.url])).stderr).toContain("one of ships, vans");
    await wakeline(["import", "old", join(folder, "fleet=vans"), "--url", other.url]);
    expect((await other.db.query({ type: "fixes", fleet: "old" })).rows).toEqual(rows);
  });

  test.skipIf(lacks("python"))("is read by DuckDB and GeoPandas as it is, and has statistics", async () => {
    const { db, pass, folder } = await archiving();
    for (const one of awkward) await db.ingest("vans", one).then(pass);
    const program = `
import duckdb, geopandas, json, sys
files = sys.argv[1] + "/*/*/*.parquet"
rows = duckdb.sql(f"select id, epoch_ms(t), load, later, fleet, date::text from read_parquet('{files}', union_by_name = true) order by 1, 2").fetchall()
bare = duckdb.sql(f"select count(*) from parquet_metadata('{files}') where path_in_schema in ('id', 't', 'lon') and stats_min_value is null").fetchall()
frame = geopandas.read_parquet(sys.argv[1])
print(json.dumps([rows, bare, sorted(frame.geometry.x), frame.crs.to_string()]))`;
    expect(fromPython(program, folder)).toEqual([
      [
        ["007", awkward[3].t, null, null, "vans", "2026-01-02"],
        ["a", T0, 0.1 + 0.2, null, "vans", "2026-01-01"],
        ["a", T0 + 1000, null, null, "vans", "2026-01-01"],
        ["😀", awkward[2].t, null, 1e308, "vans", "2026-01-02"],
      ],
      [[0]],
      [-180, 1, 10.5, 179.9999999],
      "OGC:CRS84",
    ]);
  });

  test("has late and resent fixes once, in few files, also from a server that has forgotten them", async () => {
    const { db, pass, folder, server } = await archiving();
    const fixes = Array.from({ length: 40 }, (_, i) => fix(`v${i % 3}`, (i * 37) % 101, 1));
    for (let at = 0; at < 36; at += 3) await db.ingest("vans", fixes.slice(Math.max(0, at - 2), at + 3)).then(pass);
    await server.close();
    const next = await archiving({ url: folder });
    await next.db.ingest("vans", fixes).then(next.pass);
    expect(await archivedKeys(folder)).toEqual(keysOf(fixes));
    expect(filesIn(folder).length).toBeLessThan(4);
  });

  test("a start finishes a merge that was cut, and forgets one that had not begun", async () => {
    const { db, pass, folder, server } = await archiving();
    const [fixes, before] = [[0, 1, 2, 3].map((i) => fix("a", i, 1)), temporaryDirectory()];
    for (const one of fixes.slice(0, 3)) await db.ingest("vans", one).then(pass);
    cpSync(folder, before, { recursive: true });
    await db.ingest("vans", fixes[3]).then(() => server.close());
    const [add] = filesIn(folder);
    cpSync(before, folder, { recursive: true });
    mkdirSync(join(folder, "_swaps"), { recursive: true });
    writeFileSync(join(folder, "_swaps/1.json"), JSON.stringify({ lane: "", add, remove: filesIn(before) }));
    writeFileSync(join(folder, "_swaps/2.json"), JSON.stringify({ lane: "", add: `${add}x`, remove: [add] }));
    await archiving({ url: folder });
    await eventually(() => expect(readdirSync(join(folder, "_swaps"))).toEqual([]));
    expect(await archivedKeys(folder)).toEqual(keysOf(fixes));
  });

  test("retention waits while it is away, and erasures reach what memory no longer has", async () => {
    const [clock, url] = [{ ms: T0 + 10_000 }, join(temporaryDirectory(), "archive")];
    const options = { url, engine: { retain: "1h", data: temporaryDirectory() }, now: () => clock.ms };
    let { db, http, server, engine } = await archiving(options);
    const fixes = ["a", "b", "c"].flatMap((id) => [0, 1, 2].map((i) => fix(id, i, 1)));
    writeFileSync(url, "in the way");
    await db.ingest("vans", fixes);
    clock.ms += 7_200_000;
    await eventually(async () => expect((await http("GET", "/metrics")).body).toContain("wakeline_archive_failing 1"));
    await engine.expire();
    expect(await db.listFleets()).toMatchObject([{ fixes: 9 }]);
    rmSync(url);
    await eventually(async () => expect(await db.listFleets()).toMatchObject([{ fixes: 0 }]));
    expect(await archivedKeys(url)).toEqual(keysOf(fixes));

    renameSync(url, `${url}-away`);
    writeFileSync(url, "in the way");
    await db.deleteObject("vans", "a");
    await db.deleteFixes("vans", "b", { from: T0 + 1000, to: T0 + 2000 });
    const reborn = fix("a", 7000, 1);
    await db.ingest("vans", reborn);
    await server.close();
    rmSync(url);
    renameSync(`${url}-away`, url);
    ({ db, engine } = await archiving(options));
    await engine.archiver.pass();
    expect(await archivedKeys(url)).toEqual(keysOf([reborn, fixes[3], ...fixes.slice(5)]));
    await db.deleteFleet("vans");
    await eventually(() => expect(filesIn(url)).toEqual([]));
  });

  test("an empty folder in its place is no archive, even after a restart, but a new place becomes one", async () => {
    const [url, engine] = [join(temporaryDirectory(), "archive"), { data: temporaryDirectory() }];
    const [first, second] = [fix("a", 0, 1), fix("b", 0, 1)];
    let own = await archiving({ url, engine });
    await own.db.ingest("vans", first).then(own.pass);
    renameSync(url, `${url}-away`);
    await own.db.deleteObject("vans", "a");
    await own.db.ingest("vans", second);
    await own.server.close();
    own = await archiving({ url, engine });
    await expect(own.pass()).rejects.toThrow("_archive.json is gone");
    expect(own.engine.archiver.status.pendingErasures).toBe(1);
    renameSync(`${url}-away`, url);
    await own.pass();
    expect(await archivedKeys(url)).toEqual(keysOf([second]));
    await own.server.close();
    own = await archiving({ engine });
    await own.pass();
    expect(await archivedKeys(own.folder)).toEqual(keysOf([second]));
    expect(own.logger.lines).toContainEqual(expect.objectContaining({ level: "warn", before: url }));
    await own.db.deleteFleet("vans").then(own.pass);
    expect((await run({ type: "fixes", fleet: "vans" }, own.folder)).stderr).toContain("the archive has no fixes");
  });

  test("run takes no other fleet for the one that it is asked for, and looks back past a fix that it drops", async () => {
    const { db, pass, folder } = await archiving();
    await db.ingest("ships", [
      fix("a", 0, 9.5),
      fix("a", 1, 9.5, 50.5, { props: { accuracy: 500 } }),
      fix("a", DAY, 10.5),
    ]);
    await pass();
    const query = { type: "enters", fleet: "vans", layer: "zones", from: "2026-01-02" };
    const flags = [
      "--layer",
      `zones=${temporaryFile("zones.geojson", JSON.stringify(square))}`,
      "--drop",
      '{"accuracy":{"gt":100}}',
    ];
    expect((await run(query, folder, flags)).stderr).toContain(
      'no fleet "vans"; add /fleet=NAME to its path, for one of ships',
    );
    expect((await run(query, join(folder, "fleet=ships"), flags)).rows).toMatchObject([{ id: "a", entered: true }]);
  });

  test("run opens only the days that it needs, and answers as the server does", async () => {
    const { db, pass, folder } = await archiving();
    const days = Array.from({ length: 10 }, (_, day) => day);
    await db.putFeatures("zones", square);
    await db.ingest("vans", [
      ...days.flatMap((day) => [fix("daily", day * DAY, 10.5), fix("daily", day * DAY + 60, 9.5)]),
      ...[fix("rare", 3 * DAY, 9.5), fix("rare", 5 * DAY + 5, 10.5)],
      ...[fix("passing", 4.9 * DAY, 9.5), fix("passing", 6.1 * DAY, 11.5)],
    ]);
    await pass();
    const window = { fleet: "vans", from: "2026-01-06", to: "2026-01-07" };
    const layer = ["--layer", `zones=${temporaryFile("zones.geojson", JSON.stringify(square))}`];
    for (const [query, opened] of [
      [{ type: "trips", ...window }, 1],
      [{ type: "enters", ...window, layer: "zones" }, 3],
      [{ type: "enters", ...window, layer: "zones", ids: ["daily"] }, 2],
      [{ type: "crosses", ...window, layer: "zones", interpolation: "linear", maxGap: "30h" }, 5],
      [{ type: "positions", fleet: "vans", at: "2026-01-06", maxAge: "12h" }, 2],
    ]) {
      const { rows, stderr } = await run(query, folder, layer);
      expect(rows.length).toBeGreaterThan(0);
      expect(rows).toEqual((await db.query(query)).rows);
      expect(stderr).toContain(`opened ${opened} of 10 files`);
    }
  });

  test.skipIf(lacks("seaweedfs"))("works in a bucket, and says when its keys are wrong", async () => {
    const [env, url] = [await seaweed(), "s3://tracks/a b/é"];
    const flags = ["--data", temporaryDirectory(), "--archive", url, "--archive-every", "1s"];
    const refused = await serveProcess(flags, { env: { ...env, AWS_SECRET_ACCESS_KEY: "wrong" } });
    await (await client(refused.url)).ingest("vans", awkward);
    await eventually(async () => expect((await refused.status()).archive.problem).toContain("403"));
    await refused.kill();
    const server = await serveProcess(flags, { env });
    const db = await client(server.url);
    for (let i = 1; i <= 4; i++) {
      await eventually(async () => expect((await server.status()).archive.fixesWritten).toBe(3 + i));
      await db.ingest("vans", fix("b", i, 1));
    }
    await db.deleteObject("vans", "😀");
    const { rows } = await db.query({ type: "fixes", fleet: "vans" });
    expect(await server.kill("SIGTERM")).toBe(0);
    const read = await run({ type: "fixes", fleet: "vans" }, url, [], env);
    expect(read.rows).toEqual(rows);
    expect(read.stderr).toContain(" 0 duplicate");
  });
});

import { execFile, execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { buildSync } from "esbuild";
import { describe, expect, test } from "vitest";
import { fix, served, serveProcess, square, temporaryDirectory, temporaryFile, wakeline } from "./support/harness.js";
import { lacks, root } from "./support/needs.js";

const track =
  "id,t,lon,lat\na,2026-01-01T00:00:00Z,9.5,50.5\na,2026-01-01T00:00:40Z,11.5,50.5\nb,2026-01-01T00:00:00Z,0,0\n";
const fences = () => temporaryFile("zones.geojson", JSON.stringify({ ...square, id: undefined }));

test("visits joins two files, with results on stdout and a summary on stderr", async () => {
  const { stdout, stderr } = await wakeline(["visits", "-", fences(), "--linear", "--type", "crosses"], {
    input: track,
  });
  expect(stdout).toBe(
    "id,feature,start,end,entered,left\na,0,2026-01-01T00:00:10.000Z,2026-01-01T00:00:30.000Z,true,true\n",
  );
  expect(stderr).toMatch(/2 accepted, 0 duplicate, 1 rejected.*columns: id:id, t:t.*line 4: lon 0/s);
  const table = await wakeline(["visits", "-", fences(), "--linear", "--group-by", "id", "--format", "table"], {
    input: track.replaceAll("a,", "\x1b[2Ja,"),
  });
  expect(table.stdout).toMatch(/^id +visits +objects +duration\n─+\n\\u001b\[2Ja +1 +1 +20s\n$/);
});

const dirty = [
  "id,t,lon,lat,accuracy",
  ...[
    ["05:00", 10.5, 5],
    ["05:10", 12, 5],
    ["05:20", 10.6, 900],
    ["07:00", 10.5, 5],
    ["23:00", 9, 5],
  ].map(([clock, lon, accuracy]) => `a,2026-01-01T${clock}Z,${lon},50.5,${accuracy}`),
  "a,never,1,1,1",
].join("\n");
const screening = ["--drop", '{"accuracy": {"gt": 100}}', "--max-speed", "70"];

test("visits screens its file, and reports by local day", async () => {
  const report =
    "--split-gap 3h --min-duration 1m --group-by day --timezone America/Chicago --include distance --order-by -period";
  const { stdout, stderr } = await wakeline(
    ["visits", "-", fences(), ...screening, ...report.split(" "), "--max-gap", "1m"],
    { input: dirty },
  );
  expect(stdout).toBe(
    "period,visits,objects,duration,distance\n2026-01-01T06:00:00.000Z,0,1,3600000,0\n2025-12-31T06:00:00.000Z,1,1,3600000,0\n",
  );
  expect(stderr).toMatch(/3 accepted, 0 duplicate, 3 rejected.*line 3: .* needs over maxSpeed.*splitGap/s);
});

test("what import rejects, and what a fleet's rules do, is counted by fleet and reason", async () => {
  const { url, db, http } = await served();
  await wakeline(["import", "vans", "-", "--url", url, ...screening], { input: dirty });
  await db.putFleet("vans", { maxSpeed: 1 });
  expect(await db.ingest("vans", fix("a", 86_400, 20))).toMatchObject({ accepted: 0, rejected: 1 });
  const { body } = await http("GET", "/metrics");
  for (const [reason, count] of Object.entries({ bad_time: 1, dropped: 1, jump: 2 }))
    expect(body).toContain(`wakeline_fleet_fixes_rejected_total{fleet="vans",reason="${reason}"} ${count}`);
  expect((await http("DELETE", "/v1/fleets/vans/objects/a/fixes?from=2026-01-01T06:00Z")).body).toEqual({
    deleted: true,
  });
  expect((await db.listFleets())[0].fixes).toBe(1);
});

test.each([
  [["visits", "missing.csv", "missing.json"], "missing.json: there is no such file"],
  [["query", "{}", "--url", "127.0.0.1:1"], "is the server running?"],
  [["serve", "--ephemeral", "--retain", "soon"], "90s, 1h30m or 7d"],
  [["serve", "--ephemeral", "--kafka-topic", "gps"], "add --kafka"],
  [["vists"], "Did you mean visits?"],
])("%j fails with its cause and no stack trace", async (args, cause) => {
  const { code, stdout, stderr } = await wakeline(args);
  expect([code, stdout, stderr]).toEqual([1, "", expect.stringContaining(cause)]);
  expect(stderr).not.toMatch(/\n\s+at /);
});

test("watch takes the keys of each kind, and warns when there is nothing to watch", async () => {
  const { url, db } = await served();
  const watch = (...args) => wakeline(["watch", ...args, "--fleet", "vans", "--duration", "0", "--url", url]);
  const on = [{ left: "@id", right: "courier", op: "eq" }];
  const schedule = { timezone: "Europe/Berlin", from: "22:00", to: "06:00" };
  const [where, flags] = [{ status: "busy" }, ["--dwell", "5m", "--dwell-by", "clock", "--include", "props"]];
  const json = Object.entries({ where, on, schedule }).flatMap(([key, value]) => [`--${key}`, JSON.stringify(value)]);
  expect((await watch("a", "--layer", "stops", "--buffer", "reach", ...flags, ...json)).stderr).toMatch(
    /no fleet vans yet.*no layer stops yet/s,
  );
  await db.ingest("vans", fix("van", 0, 10));
  await db.putFeatures("stops", {
    type: "Feature",
    properties: {},
    geometry: { type: "Point", coordinates: [10, 50] },
  });
  expect((await watch("b", "--layer", "stops")).stderr).toMatch(/^warning: the layer stops has no fence/);
  expect((await watch("c", "--silence", "10m")).stderr).not.toContain("warning");
  expect((await watch("d", "--near", "50", "--near-fleet", "cars", "--max-age", "1m")).stderr).toContain(
    "no fleet cars",
  );
  expect(await db.listWatches()).toMatchObject([
    { where, on, schedule, buffer: "reach", dwell: 300_000, dwellBy: "clock", include: ["props"] },
    { layer: "stops" },
    { silence: 600_000 },
    { near: { distance: 50, fleet: "cars", maxAge: 60_000 } },
  ]);
});

test("layer, import, watch and query drive a server", async () => {
  const { url } = await served();
  const run = async (...args) => (await wakeline(args, { env: { WAKELINE_URL: url }, input: track })).stdout;
  await run("layer", "zones", fences());
  await run("watch", "w", "--fleet", "vans", "--layer", "zones", "--linear", "--duration", "0");
  await run("import", "vans", "-");
  expect(await run("watch", "w", "--after", "start", "--limit", "2")).toMatch(
    /^cursor,type.*\n.*,enter,a,.*T00:00:10.000Z,10,50.5,,,\n.*,leave,/,
  );
  expect(
    JSON.parse(await run("query", temporaryFile("q.json", '{"type":"objects","fleet":"vans"}'), "--format", "json"))
      .rows,
  ).toEqual([{ id: "a" }]);
});

test.each(["csv", "ndjson", "json", "geojson", "parquet"])(
  "export gives back, as %s, everything that went in",
  async (format) => {
    const { url, db } = await served();
    const fixes = [
      { ...fix("007", 0, 10.1234567, -50), t: -1e9, speed: 1.5, heading: 90, props: { note: 'a,"b"\nc', load: 2.5 } },
      fix("=Zoë", 1.001, 11, 50.5, { props: { note: "'+1", device: "phone", speed: "slow" } }),
    ];
    await db.ingest("vans", fixes, { timeUnit: "ms" });
    const { bytes } = await wakeline(["export", "vans", "--url", url, "--format", format]);
    expect(await wakeline(["import", "again", temporaryFile(`vans.${format}`, bytes), "--url", url])).toMatchObject({
      code: 0,
    });
    expect((await db.query({ type: "fixes", fleet: "again" })).rows).toEqual(fixes);
  },
);

test("simulate gives the same fleet for the same seed", async () => {
  const [first, again, other] = await Promise.all(
    ["1", "1", "2"].map(
      async (seed) => (await wakeline(["simulate", "--objects", "3", "--steps", "4", "--seed", seed])).stdout,
    ),
  );
  expect([first.split("\n").length, first === again, first === other]).toEqual([14, true, false]);
});

test("an id in a list may have spaces in it", async () => {
  const { url, db } = await served();
  const run = async (...args) => (await wakeline([...args, "--url", url])).stdout;
  await db.ingest("vans", [fix("van 7", 0, 10), fix("van", 0, 10), fix("b", 0, 10)]);
  expect((await run("export", "vans", "--ids", "van 7, b")).match(/^[^,\n]+/gm)).toEqual(["id", "b", "van 7"]);
  const watch = ["--fleet", "vans", "--layer", "zones", "--ids", "van 7", "--features", "El Paso,Travis"];
  await run("watch", "w", ...watch, "--duration", "0");
  expect(await db.listWatches()).toMatchObject([{ ids: ["van 7"], features: ["El Paso", "Travis"] }]);
});

test("--time-unit holds for the window of visits as it does for the file", async () => {
  const input = "id,t,lon,lat\na,1000,9.5,50.5\na,2000,10.5,50.5\na,3000,9.5,50.5\na,4000,10.5,50.5\n";
  const flags = ["--type", "enters", "--time-unit", "ms", "--from", "3500", "--format", "json"];
  const { stdout } = await wakeline(["visits", "-", fences(), ...flags], { input });
  expect(JSON.parse(stdout).rows).toMatchObject([{ start: 4000 }]);
});

test("a bare --duration is milliseconds, as every duration is", async () => {
  const { stderr } = await wakeline(["simulate", "--objects", "1", "--interval", "100", "--duration", "500"]);
  expect(stderr).toBe("Wrote 5 fixes.\n");
});

test("simulate prints to stdout where a server's variables name brokers", async () => {
  const env = { WAKELINE_KAFKA: "127.0.0.1:1" };
  expect(await wakeline(["simulate", "--objects", "1", "--steps", "1"], { env })).toMatchObject({ code: 0 });
  expect((await wakeline(["simulate", "--kafka", env.WAKELINE_KAFKA])).stderr).toContain("give both");
});

test("simulate prints in the formats of every other result", async () => {
  const as = async (format) =>
    (await wakeline(["simulate", "--objects", "2", "--steps", "3", "--format", format])).stdout;
  const fixes = (await as("ndjson"))
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  expect(fixes).toHaveLength(6);
  expect(JSON.parse(await as("json")).rows).toEqual(fixes);
  expect(JSON.parse(await as("geojson")).features.map(({ properties }) => properties)).toEqual(fixes);
  expect(await as("table")).toMatch(/^id +t +lon +lat +speed +heading\n─+\n/);
});

test("the demo prints answers, events and its address, and ends by itself", async () => {
  const { code, stdout } = await wakeline(["demo", "--duration", "6s", "--port", "0", "--objects", "1000"]);
  expect([code, stdout]).toEqual([
    0,
    expect.stringMatching(/storm\? \d+ rows in [\d.]+ ms.*console is at http:.*Z {2}(enter|leave) {2}van-/s),
  ]);
});

describe("the package", () => {
  const run = (cwd, program, ...args) => execFileSync(program, args, { cwd, encoding: "utf8", stdio: "pipe" });

  function expectWorking(project) {
    writeFileSync(join(project, "track.csv"), track);
    const command = join(project, "node_modules/.bin/wakeline");
    expect(run(project, command, "visits", "track.csv", fences(), "--linear")).toContain("a,0,2026");
    expect(run(project, command, "demo", "--duration", "0", "--port", "0", "--objects", "10")).toContain(
      "console is at",
    );
    for (const file of ["dist/console/app.js", "docs/tutorial.md"])
      expect(existsSync(join(project, "node_modules/wakeline", file))).toBe(true);
  }

  function installed(source, ...flags) {
    const project = temporaryDirectory();
    writeFileSync(join(project, "package.json"), '{"type":"module"}');
    run(project, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...flags, source);
    return project;
  }

  function tarball() {
    const [copy, packed] = [join(temporaryDirectory(), "wakeline"), temporaryDirectory()];
    // Packing builds, which must not happen under the other tests' feet.
    mkdirSync(copy);
    run(root, "cp", "-R", "dist", "docs", "README.md", "LICENSE", copy);
    writeFileSync(
      join(copy, "package.json"),
      JSON.stringify({ ...JSON.parse(readFileSync(join(root, "package.json"))), scripts: {} }),
    );
    return join(packed, run(copy, "npm", "pack", "--silent", "--pack-destination", packed).trim());
  }

  test("the SDK installs alone, with few packages, and works and type-checks", async () => {
    const [{ url }, folder] = [await served(), temporaryDirectory()];
    run(root, process.execPath, "scripts/client-package.js", folder);
    const project = installed(join(folder, run(folder, "npm", "pack", "--silent").trim()));
    const { packages } = JSON.parse(readFileSync(join(project, "package-lock.json")));
    expect(Object.keys(packages).filter(Boolean)).toHaveLength(4);
    const program = `import { connect } from "wakeline-client";
      const db = await connect("${url}");
      await db.ingest("vans", { id: "a", lon: 1, lat: 2 });
      console.log((await db.query({ type: "positions", fleet: "vans" })).rows[0].lat.toFixed(1));
      await db.close();`;
    writeFileSync(join(project, "app.ts"), program);
    run(
      project,
      process.execPath,
      join(root, "node_modules/typescript/bin/tsc"),
      ..."--strict --module nodenext --target es2022 app.ts".split(" "),
    );
    expect((await promisify(execFile)(process.execPath, ["app.js"], { cwd: project })).stdout).toBe("2.0\n");
  });

  test("installs from its tarball without scripts, and its client type-checks and bundles for a browser", () => {
    const project = installed(tarball(), "--ignore-scripts");
    expectWorking(project);
    const program = `import { connect } from "wakeline/client";
      const db = await connect("ws://localhost:7420");
      const entered: boolean = (await db.query({ type: "crosses", fleet: "vans", layer: "depots", from: new Date() })).rows[0].entered;
      for await (const row of db.stream({ type: "knn", left: { fleet: "a" }, right: { layer: "b" }, k: 1 })) row.distance.toFixed();
      const { rows } = await db.query({ type: "join", left: { layer: "b" }, right: { fleet: "a", as: "trips" }, space: "crosses", summarize: [{ fn: "mean", field: "speed" }] });
      console.log(entered, rows[0].mean_speed?.toFixed());
      // @ts-expect-error: these rows have only an id.
      (await db.query({ type: "objects", fleet: "vans" })).rows[0].lon;
      // @ts-expect-error: a layer is needed.
      await db.query({ type: "enters", fleet: "vans" });`;
    writeFileSync(join(project, "app.ts"), program);
    run(
      project,
      process.execPath,
      join(root, "node_modules/typescript/bin/tsc"),
      "--strict",
      "--noEmit",
      "--module",
      "nodenext",
      "--target",
      "es2022",
      "app.ts",
    );
    const { metafile } = buildSync({
      absWorkingDir: project,
      entryPoints: ["app.ts"],
      bundle: true,
      platform: "browser",
      format: "esm",
      write: false,
      metafile: true,
    });
    expect(
      Object.keys(metafile.inputs).filter((input) => !/^app\.ts$|wakeline\/dist\/(client|protocol)\//.test(input)),
    ).toEqual([]);
  }, 240_000);

  // These run install scripts and fetch the build tools, which is slow.
  describe.runIf(process.env.CI)("in CI", () => {
    test("installs from its tarball with scripts", () => expectWorking(installed(tarball())), 400_000);
    test("installs from a git URL", () => expectWorking(installed(`git+file://${root}`, "--omit=optional")), 400_000);
  });
});

test("a Service called wakeline does not stop the server, whose health is checked where it really listens", async () => {
  const env = { WAKELINE_PORT: "tcp://10.96.0.7:7420" };
  const [cert, key] = ["cert.pem", "key.pem"].map((name) => join(temporaryDirectory(), name));
  const hasTls = !lacks("openssl");
  if (hasTls)
    execFileSync(
      "openssl",
      [..."req -x509 -newkey rsa:2048 -nodes -subj /CN=db.example -keyout".split(" "), key, "-out", cert],
      { stdio: "ignore" },
    );
  const server = await serveProcess(["--ephemeral", ...(hasTls ? ["--tls-cert", cert, "--tls-key", key] : [])], {
    env,
  });
  const variables = { WAKELINE_PORT: String(server.port), ...(hasTls && { WAKELINE_TLS_CERT: cert }) };
  expect(await wakeline(["health"], { env: variables })).toMatchObject({ code: 0 });
  if (process.platform === "linux")
    expect(await wakeline(["health", "--pid", String(server.child.pid)], { env })).toMatchObject({ code: 0 });
  await server.kill();
  expect(await wakeline(["health"], { env: variables })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("not ready"),
  });
  // Without the flag, the variable gets as far as the next check.
  expect((await wakeline(["serve", "--ephemeral", "--tls-key", key], { env })).stderr).toContain("go together");
});

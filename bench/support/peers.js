// Running peers that are not JavaScript. Each gets the same numbers, through files in a scratch directory.
import { execFileSync, spawnSync } from "node:child_process";
import { chmodSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { median, WARM_RUNS } from "./measure.js";

const PYTHON = process.env.BENCH_PYTHON ?? "python3";
const ONE_THREAD = { OMP_NUM_THREADS: "1", OPENBLAS_NUM_THREADS: "1" };

// Each directory and each peer's process is cleared away by a listener of its own.
process.setMaxListeners(100);

export function scratchDirectory() {
  const directory = mkdtempSync(join(tmpdir(), "wakeline-bench-"));
  chmodSync(directory, 0o777);
  process.on("exit", () => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** A Float64Array goes to NAME.f64, anything else to NAME.json. */
export function share(directory, values) {
  for (const [name, value] of Object.entries(values)) {
    if (value instanceof Float64Array) writeFileSync(join(directory, `${name}.f64`), value);
    else writeFileSync(join(directory, `${name}.json`), JSON.stringify(value));
  }
}

/** What a function of a script in peers/ returns, or nothing if Python or a module that it needs is absent. */
export function python(script, name, directory) {
  if (process.env.BENCH_PEERS === "none") return undefined;
  const path = fileURLToPath(new URL(`../peers/${script}.py`, import.meta.url));
  const { status, stdout, stderr, error } = spawnSync(PYTHON, ["-B", path, name, directory], {
    encoding: "utf8",
    env: { ...process.env, ...ONE_THREAD },
    maxBuffer: 2 ** 28,
  });
  if (error || /ModuleNotFoundError/.test(stderr)) return undefined;
  if (status !== 0) throw new Error(`the peer ${name} failed:\n${stderr}`);
  return JSON.parse(stdout.trim().split("\n").at(-1));
}

function postgisBinaries() {
  const home = "/usr/lib/postgresql";
  const version =
    existsSync(home) &&
    readdirSync(home).findLast((name) => existsSync(`/usr/share/postgresql/${name}/extension/postgis.control`));
  return version && process.env.BENCH_PEERS !== "none" ? join(home, version, "bin") : undefined;
}

/** A throwaway PostGIS on a Unix socket, with one thread and room to keep everything in memory; nothing if there is none. */
export function startPostgis() {
  const binaries = postgisBinaries();
  if (!binaries) return undefined;
  const directory = scratchDirectory();
  const data = join(directory, "data");
  // PostgreSQL refuses to run as root.
  const asOwner = process.getuid() === 0 ? ["runuser", "-u", "postgres", "--"] : [];
  const run = (program, args, input) => {
    const [first, ...rest] = [...asOwner, join(binaries, program), ...args];
    return execFileSync(first, rest, { encoding: "utf8", input, cwd: directory, maxBuffer: 2 ** 28 });
  };
  const settings = `listen_addresses= unix_socket_directories=${directory} shared_buffers=4GB work_mem=2GB maintenance_work_mem=2GB fsync=off
    max_parallel_workers_per_gather=0 jit=off random_page_cost=1 autovacuum=off client_min_messages=warning`;
  run("initdb", ["-D", data, "--no-sync", "-A", "trust"]);
  run("pg_ctl", [
    "-D",
    data,
    "-l",
    join(directory, "log"),
    "-w",
    "-o",
    settings
      .split(/\s+/)
      .map((setting) => `-c ${setting}`)
      .join(" "),
    "start",
  ]);
  process.prependListener("exit", () => run("pg_ctl", ["-D", data, "-m", "immediate", "stop"]));
  const sql = (text) => run("psql", ["-h", directory, "-d", "postgres", "-XAtq", "-v", "ON_ERROR_STOP=1"], text).trim();
  sql("CREATE EXTENSION postgis");
  /** The server's own time for each of some statements in one session, and the first one's row of numbers. */
  const timeAll = (statements) => {
    const lines = sql(`\\timing on\n${statements.join(";\n")}`).split("\n");
    const spent = lines.filter((line) => line.startsWith("Time:")).map((line) => Number(/[\d.]+/.exec(line)[0]));
    return { spent, values: lines[0].split("|").map(Number) };
  };
  return {
    sql,
    /** Makes a table of doubles from columns, through PostgreSQL's binary format. */
    table(name, columns) {
      const values = Object.values(columns);
      const bytes = Buffer.alloc(21 + values[0].length * (2 + 12 * values.length));
      let at = bytes.write("PGCOPY\n\xff\r\n\0", "latin1") + 8;
      for (let row = 0; row < values[0].length; row++) {
        at = bytes.writeInt16BE(values.length, at);
        for (const column of values) at = bytes.writeDoubleBE(column[row], bytes.writeInt32BE(8, at));
      }
      bytes.writeInt16BE(-1, at);
      writeFileSync(join(directory, "copy"), bytes, { mode: 0o644 });
      const definition = Object.keys(columns)
        .map((column) => `${column} float8`)
        .join(", ");
      sql(
        `DROP TABLE IF EXISTS ${name}; CREATE UNLOGGED TABLE ${name} (${definition}); COPY ${name} FROM '${directory}/copy' (FORMAT binary)`,
      );
    },
    polygons(name, features) {
      const rows = features.map(({ geometry }, id) => `${id}\t${JSON.stringify(geometry)}`).join("\n");
      sql(`DROP TABLE IF EXISTS ${name}; CREATE TEMP TABLE given (id int, json text); COPY given FROM STDIN;\n${rows}\n\\.
        CREATE UNLOGGED TABLE ${name} AS SELECT id, ST_SetSRID(ST_GeomFromGeoJSON(json), 4326) geom FROM given;
        CREATE INDEX ON ${name} USING gist (geom); VACUUM ANALYZE ${name}`);
    },
    timed(statement) {
      const { spent, values } = timeAll([statement]);
      return { ms: spent[0], values };
    },
    coldAndWarm(statementOf) {
      const { spent, values } = timeAll(Array.from({ length: 1 + WARM_RUNS }, (_, run) => statementOf(run)));
      return { coldMs: spent[0], ms: median(spent.slice(1)), result: values };
    },
  };
}

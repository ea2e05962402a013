import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { scratchDirectory } from "./peers.js";
import { listening } from "./server.js";

const FIRST_RELEASE = "2a2fe80";
let built = process.env.BENCH_RELEASE;

function build() {
  const [directory, cwd] = [scratchDirectory(), fileURLToPath(new URL("../..", import.meta.url))];
  const archive = execFileSync("git", ["archive", FIRST_RELEASE], { cwd, maxBuffer: 2 ** 28 });
  execFileSync("tar", ["-x"], { cwd: directory, input: archive });
  execFileSync("npm", ["ci", "--no-audit", "--no-fund"], { cwd: directory, stdio: "ignore" });
  return directory;
}

/** As `serve`, with the first release and its own SDK. It is built from git, unless BENCH_RELEASE names a built checkout. */
export async function serveRelease(...flags) {
  built ??= build();
  const server = await listening([join(built, "dist/cli/main.js"), "serve", "--port", "0", "--workers", "1", ...flags]);
  const db = await (await import(pathToFileURL(join(built, "dist/client/index.js")))).connect(server.url);
  return { ...server, db, stop: (signal) => db.close().then(() => server.stop(signal)) };
}

import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { scratchDirectory } from "./peers.js";
import { command, listening } from "./server.js";

const FIRST_RELEASE = "2a2fe80";
let built = process.env.BENCH_RELEASE;

function build() {
  const [directory, cwd] = [scratchDirectory(), fileURLToPath(new URL("../..", import.meta.url))];
  const archive = execFileSync("git", ["archive", FIRST_RELEASE], { cwd, maxBuffer: 2 ** 28 });
  execFileSync("tar", ["-x"], { cwd: directory, input: archive });
  execFileSync("npm", ["ci", "--no-audit", "--no-fund"], { cwd: directory, stdio: "ignore" });
  return directory;
}

/** Where the first release is built. It comes from git, unless BENCH_RELEASE names a built checkout. */
function releaseDirectory() {
  built ??= build();
  return built;
}

export const releaseCommand = () => join(releaseDirectory(), "dist/cli/main.js");
export const importRelease = (path) => import(pathToFileURL(join(releaseDirectory(), "dist", path)));

/** As `serve`, with the first release and its own SDK. */
export async function serveRelease(...flags) {
  const server = await listening([releaseCommand(), "serve", "--port", "0", "--workers", "1", ...flags]);
  const db = await (await importRelease("client/index.js")).connect(server.url);
  return { ...server, db, stop: (signal) => db.close().then(() => server.stop(signal)) };
}

/** Imports a file of tracks into a data directory, as the fleet `tracks`, with the release's command line or with this build's. */
export async function importInto(data, file, isRelease) {
  const main = isRelease ? releaseCommand() : command;
  const server = await listening([main, "serve", "--port", "0", "--data", data]);
  execFileSync(process.execPath, [main, "import", "--url", server.url, "tracks", file], { stdio: "ignore" });
  await server.stop();
}

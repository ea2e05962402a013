// Makes a fresh clone runnable: installs when the lock file has changed, then builds.
import { execSync } from "node:child_process";
import { existsSync, statSync } from "node:fs";

const installed = "node_modules/.package-lock.json";
if (!existsSync(installed) || statSync(installed).mtimeMs < statSync("package-lock.json").mtimeMs) {
  // No dependency needs its install script, so no compiler is needed.
  execSync("npm ci --ignore-scripts --include=dev --no-audit --no-fund", { stdio: ["ignore", 2, 2] });
}
await import("./build.js");

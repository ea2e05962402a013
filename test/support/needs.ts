import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { chromiumPath } from "../../scripts/chromium.js";
import { hasJava } from "../../scripts/kafka/broker.js";

export const root = fileURLToPath(new URL("../../", import.meta.url));
export const sharedPath = (path) => fileURLToPath(new URL(`../../../shared/${path}`, import.meta.url));

export const which = (program) => spawnSync("which", [program], { encoding: "utf8" }).stdout?.trim() || undefined;

/** Debian puts it where only root's PATH leads. */
export const mosquittoPath = () => which("mosquitto") ?? ["/usr/sbin/mosquitto"].find(existsSync);

/** Of an environment with the extra `test` of the Python package, such as the one that `.ci/run` makes. */
export const pythonPath = () => process.env.WAKELINE_PYTHON ?? [`${root}.cache/python/bin/python`].find(existsSync);

export const weedPath = () => which("weed") ?? [`${root}.cache/seaweedfs/bin/weed`].find(existsSync);

const probes = {
  seaweedfs: weedPath,
  python: pythonPath,
  mosquitto: mosquittoPath,
  shared: () => existsSync(sharedPath("data")),
  java: hasJava,
  chromium: chromiumPath,
};

/** Whether to skip tests that need these things. In CI, lacking one is a failure. */
export function lacks(...needs) {
  const missing = needs.filter((need) => !(probes[need] ?? (() => which(need)))());
  if (missing.length > 0 && process.env.CI) throw new Error(`CI must have ${missing.join(" and ")}`);
  if (missing.length > 0) console.warn(`Skipping the tests that need ${missing.join(" and ")}.`);
  return missing.length > 0;
}

import { spawnSync } from "node:child_process";
import { chromium } from "playwright-core";

export const chromiumPath = () =>
  spawnSync("which", ["chromium", "chromium-browser"], { encoding: "utf8" }).stdout?.split("\n")[0] || undefined;

/** The system's own, with WebGL in software and no traffic of its own. */
export function launchChromium() {
  const quiet = ["--disable-quic", "--disable-background-networking", "--disable-component-update"];
  return chromium.launch({
    executablePath: chromiumPath(),
    args: ["--enable-unsafe-swiftshader", "--use-angle=swiftshader", ...quiet],
  });
}

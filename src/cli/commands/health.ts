import { readFileSync } from "node:fs";
import { get as getHttp } from "node:http";
import { get as getHttps } from "node:https";
import type { Command } from "commander";
import { WakelineError } from "../../protocol/errors.js";
import { listeningOptions, wholeNumber, withExamples } from "../flags.js";

interface HealthFlags {
  host: string;
  port: number;
  tlsCert?: string;
  pid?: number;
}

const ANSWER_WITHIN_MS = 5000;

export function addHealth(program: Command): void {
  const command = program
    .command("health")
    .description("succeed if the server on this machine is ready; it takes the server's own flags and variables");
  for (const option of Object.values(listeningOptions())) command.addOption(option);
  command.option("--pid <pid>", "take the flags from this process's command line (Linux)", wholeNumber(1, 2 ** 22));
  withExamples(command, "health --port 8000").action(health);
}

/** In a container, the server's flags are known only to the server. */
function flagsOfProcess(pid: number): Partial<HealthFlags> {
  const words = readFileSync(`/proc/${pid}/cmdline`, "utf8").split(/[\0= ]/);
  const after = (flag: string): string | undefined =>
    words.includes(flag) ? words[words.lastIndexOf(flag) + 1] : undefined;
  const [host, port, tlsCert] = ["--host", "--port", "--tls-cert"].map(after);
  return { ...(host && { host }), ...(port && { port: Number(port) }), ...(tlsCert && { tlsCert }) };
}

async function health(flags: HealthFlags): Promise<void> {
  const { host, port, tlsCert } = { ...flags, ...(flags.pid && flagsOfProcess(flags.pid)) };
  const hostname = host === "0.0.0.0" ? "127.0.0.1" : host === "::" ? "::1" : host;
  // The certificate is for the server's public name, and nothing secret goes either way.
  const options = { hostname, port, path: "/readyz", rejectUnauthorized: false };
  const outcome = await new Promise<number | string | undefined>((resolve) => {
    (tlsCert ? getHttps : getHttp)({ ...options, signal: AbortSignal.timeout(ANSWER_WITHIN_MS) }, (response) =>
      resolve(response.resume().statusCode),
    ).on("error", ({ message }) => resolve(message));
  });
  if (outcome !== 200)
    throw new WakelineError("unavailable", `the server on ${hostname}:${port} is not ready: ${outcome}`);
}

import { execFileSync, spawn } from "node:child_process";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { AwsClient } from "aws4fetch";
import { asyncBufferFromFile, parquetReadObjects } from "hyparquet";
import { expect, onTestFinished } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { eventually, temporaryDirectory } from "./harness.js";
import { pythonPath, weedPath } from "./needs.js";

export const filesIn = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(".parquet"))
    .sort();

/** "id t" of every row, as a reader that knows nothing of the archive finds them. */
export async function archivedKeys(folder) {
  const keys = [];
  for (const name of filesIn(folder)) {
    const file = await asyncBufferFromFile(join(folder, name));
    for (const { id, t } of await parquetReadObjects({ file, columns: ["id", "t"] })) keys.push(`${id} ${Number(t)}`);
  }
  return keys.sort();
}

export const keysOf = (fixes) => fixes.map(({ id, t }) => `${id} ${t}`).sort();

/** What a Python program prints as JSON. */
export const fromPython = (program, ...args) =>
  JSON.parse(execFileSync(pythonPath(), ["-c", program, ...args], { encoding: "utf8" }));

/** A real S3 server that checks signatures, with the bucket `tracks`. Gives the variables that lead to it. */
export async function seaweed() {
  const directory = temporaryDirectory();
  const keys = { accessKeyId: "wakeline", secretAccessKey: "se/cr+et" };
  const credentials = [{ accessKey: keys.accessKeyId, secretKey: keys.secretAccessKey }];
  const identities = [{ name: "test", credentials, actions: ["Admin", "Read", "Write", "List"] }];
  writeFileSync(join(directory, "s3.json"), JSON.stringify({ identities }));
  const flags = [`-dir=${directory}`, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3", `-s3.config=${directory}/s3.json`];
  const ports = {};
  for (const part of ["master", "volume", "filer", "s3"]) {
    ports[part] = await freePort();
    flags.push(`-${part}.port=${ports[part]}`, `-${part}.port.grpc=${await freePort()}`);
  }
  flags.push("-master.volumeSizeLimitMB=64", "-master.telemetry=false", "-s3.port.iceberg=0");
  const child = spawn(weedPath(), ["server", ...flags], { stdio: "ignore", cwd: directory });
  onTestFinished(() => void child.kill("SIGKILL"));
  const [url, s3] = [`http://127.0.0.1:${ports.s3}`, new AwsClient({ ...keys, service: "s3", retries: 0 })];
  await eventually(async () => {
    await s3.fetch(`${url}/tracks`, { method: "PUT" });
    expect((await s3.fetch(`${url}/tracks/probe`, { method: "PUT", body: "x".repeat(5000) })).status).toBe(200);
  });
  return { AWS_ENDPOINT_URL: url, AWS_ACCESS_KEY_ID: keys.accessKeyId, AWS_SECRET_ACCESS_KEY: keys.secretAccessKey };
}

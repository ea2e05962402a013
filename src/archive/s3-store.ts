import { setTimeout as sleep } from "node:timers/promises";
import { AwsClient } from "aws4fetch";
import { messageOf } from "../protocol/errors.js";
import { Missing, type ObjectStore, type StoredObject } from "./object-store.js";

const TRIES = 3;
const ANSWER_WITHIN_MS = 30_000;
/** The slowest link that a large object is given time for. */
const LEAST_BYTES_PER_MS = 256;
const MOST_OBJECT_BYTES = 2 ** 28;
const ENTITIES: Record<string, string> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" };

function element(xml: string, name: string): string | undefined {
  return new RegExp(`<${name}>([^<]*)</${name}>`)
    .exec(xml)?.[1]
    .replace(/&(#?)(\w+);/g, (_, isCode, word) => (isCode ? String.fromCodePoint(Number(`0${word}`)) : ENTITIES[word]));
}

/** It is set up by AWS's usual variables. Without keys, requests go unsigned, as a public bucket allows. */
export function s3Store(bucket: string, root: string, env: NodeJS.ProcessEnv): ObjectStore {
  const region = env.AWS_REGION || env.AWS_DEFAULT_REGION || "us-east-1";
  const endpoint = (env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL)?.replace(/\/$/, "");
  // A name with a dot fits no certificate as part of a host.
  const base =
    endpoint || bucket.includes(".")
      ? `${endpoint || `https://s3.${region}.amazonaws.com`}/${bucket}`
      : `https://${bucket}.s3.${region}.amazonaws.com`;
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey, AWS_SESSION_TOKEN } = env;
  const signer =
    accessKeyId && secretAccessKey
      ? new AwsClient({ accessKeyId, secretAccessKey, sessionToken: AWS_SESSION_TOKEN, service: "s3", region })
      : undefined;
  const pathOf = (key: string): string => `/${(root + key).split("/").map(encodeURIComponent).join("/")}`;

  async function ask(path: string, init: RequestInit, bytes: number): Promise<Buffer> {
    for (let tries = 1; ; tries++) {
      const signal = AbortSignal.timeout(Math.ceil(ANSWER_WITHIN_MS + bytes / LEAST_BYTES_PER_MS));
      const request = signer ? await signer.sign(base + path, init) : new Request(base + path, init);
      const { status, body } = await fetch(request, { signal, redirect: "manual" })
        .then(async (response) => ({ status: response.status, body: Buffer.from(await response.arrayBuffer()) }))
        .catch((error) => ({ status: 0, body: Buffer.from(messageOf(error.cause ?? error)) }));
      if (status >= 200 && status < 300) return body;
      const text = body.toString("utf8", 0, 2000);
      const code = element(text, "Code");
      if (status === 404 && code !== "NoSuchBucket" && !path.includes("?")) throw new Missing(path);
      if (tries === TRIES || (status > 0 && status < 500 && status !== 429))
        throw new Error(
          status === 0
            ? `cannot reach ${new URL(base).host}: ${text}`
            : `the bucket ${bucket} answered ${status} ${code ?? ""}: ${element(text, "Message") ?? ""}; check its name, AWS_REGION and the AWS keys`,
        );
      await sleep(100 * 3 ** tries * Math.random());
    }
  }

  return {
    async list(prefix) {
      const found: StoredObject[] = [];
      for (let next: string | undefined = ""; next !== undefined; ) {
        const from: string = next && `&continuation-token=${encodeURIComponent(next)}`;
        const page = String(await ask(`/?list-type=2&prefix=${encodeURIComponent(root + prefix)}${from}`, {}, 0));
        for (const [entry] of page.matchAll(/<Contents>.*?<\/Contents>/gs))
          found.push({ key: element(entry, "Key")?.slice(root.length) ?? "", bytes: Number(element(entry, "Size")) });
        next = element(page, "IsTruncated") === "true" ? element(page, "NextContinuationToken") : undefined;
      }
      return found.filter(({ key }) => !key.endsWith("/"));
    },
    get: (key, range) =>
      range
        ? ask(pathOf(key), { headers: { range: `bytes=${range[0]}-${range[1] - 1}` } }, range[1] - range[0])
        : ask(pathOf(key), {}, key.endsWith(".json") ? 0 : MOST_OBJECT_BYTES),
    async put(key, bytes) {
      await ask(pathOf(key), { method: "PUT", body: bytes as Uint8Array<ArrayBuffer> }, bytes.length);
    },
    async remove(key) {
      await ask(pathOf(key), { method: "DELETE" }, 0).catch(
        (error) => error instanceof Missing || Promise.reject(error),
      );
    },
  };
}

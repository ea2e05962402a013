import { createHash, createHmac } from "node:crypto";
import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import { endpointOf } from "../../engine/sink-hosts.js";
import { limits } from "../../protocol/limits.js";
import type { SinkDefinition } from "../../protocol/sinks.js";
import { type Batch, RetryLater, type Sink } from "../delivery.js";
import { checkedLookup } from "../lookup.js";

/** The status decides. The body is read only so that the connection can serve again. */
const BODY_WITHIN_MS = 1000;

/** The headers of Standard Webhooks. The id follows from the events alone, so a repeat after a crash has it too. */
function signed(name: string, secret: string | undefined, { events }: Batch, body: Buffer): Record<string, string> {
  const cursors = events.map(({ cursor }) => cursor).join();
  const id = `msg_${createHash("sha256").update(`${name} ${cursors}`).digest("hex").slice(0, 32)}`;
  const timestamp = String(Math.floor(Date.now() / 1000));
  const headers = { "webhook-id": id, "webhook-timestamp": timestamp };
  if (secret === undefined) return headers;
  const hmac = createHmac("sha256", Buffer.from(secret.slice("whsec_".length), "base64"));
  return { ...headers, "webhook-signature": `v1,${hmac.update(`${id}.${timestamp}.`).update(body).digest("base64")}` };
}

/** Nothing of the receiver's own text is kept, since it may repeat a secret. */
function failureOf({ statusCode = 0, headers }: IncomingMessage): Error | undefined {
  if (statusCode >= 200 && statusCode < 300) return undefined;
  const message = `the receiver answered ${statusCode}${statusCode >= 300 && statusCode < 400 ? ", and redirects are not followed" : ""}`;
  const asked = headers["retry-after"] ?? "";
  const afterMs = /^\d+$/.test(asked) ? 1000 * Number(asked) : Date.parse(asked) - Date.now();
  return afterMs > 0 ? new RetryLater(message, Math.min(afterMs, limits.sinkRetryAfterMs)) : new Error(message);
}

function discarded(response: IncomingMessage): Promise<void> {
  let bytes = 0;
  const timer = setTimeout(() => response.destroy(), BODY_WITHIN_MS);
  response.on("error", () => {});
  response.on("data", ({ length }) => {
    bytes += length;
    if (bytes > limits.sinkAnswerBytes) response.destroy();
  });
  return new Promise<void>((resolve) => response.on("close", resolve)).finally(() => clearTimeout(timer));
}

export function webhookSink(
  name: string,
  { url, secret, headers: own }: SinkDefinition,
  allowed: readonly string[] | undefined,
): Sink {
  const [target, endpoint] = [new URL(url), endpointOf(url)];
  const { Agent, request } = target.protocol === "https:" ? https : http;
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  let lookup: ReturnType<typeof checkedLookup> | undefined;

  function post(batch: Batch, signal: AbortSignal): Promise<IncomingMessage> {
    const body = Buffer.from(JSON.stringify(batch));
    const usual = { "content-type": "application/json", "user-agent": "wakeline" };
    const headers = { ...usual, ...own, ...signed(name, secret, batch, body), "content-length": body.length };
    lookup ??= checkedLookup(endpoint, allowed);
    return new Promise((resolve, reject) => {
      const sent = request(target, { method: "POST", headers, agent, lookup, signal }, resolve);
      const late = (): unknown =>
        sent.destroy(new Error(`the receiver did not answer within ${limits.sinkAnswerMs} ms`));
      const timer = setTimeout(late, limits.sinkAnswerMs);
      sent.on("error", (error: NodeJS.ErrnoException) => reject(new Error(error.message || error.code)));
      sent.on("close", () => {
        clearTimeout(timer);
        reject(new Error("the receiver closed the connection without an answer"));
      });
      sent.end(body);
    });
  }

  return {
    async send(batch, stop) {
      const response = await post(batch, stop);
      await discarded(response);
      const failure = failureOf(response);
      if (failure) throw failure;
    },
    close: () => agent.destroy(),
  };
}

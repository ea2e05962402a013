import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import { setImmediate } from "node:timers/promises";
import { type Bytes, bodyTooLarge, gunzipped, limited } from "../ingest/files/bytes.js";
import { parseJson } from "../ingest/files/json-values.js";
import { decode, wholeText } from "../ingest/files/text.js";
import { badRequest, show } from "../protocol/errors.js";
import { atLimit, limits } from "../protocol/limits.js";

/** The bytes of all the request bodies that one server is reading. */
export interface BodyBudget {
  bytes: number;
}

/** One HTTP request with its response. */
export class Exchange {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly url: URL;
  /** What the route's path captured. */
  captured: Record<string, string> = {};
  private readonly budget: BodyBudget;
  private bodyBytes = 0;
  private gone: AbortController | undefined;

  constructor(request: IncomingMessage, response: ServerResponse, budget: BodyBudget) {
    this.request = request;
    this.response = response;
    this.budget = budget;
    const target = `http://server${request.url}`;
    this.url = new URL(URL.canParse(target) ? target : "http://server/unreadable");
  }

  /** Aborted when the response is over, which before its end means that the client has gone. */
  get signal(): AbortSignal {
    if (!this.gone) {
      const gone = new AbortController();
      this.response.once("close", () => gone.abort());
      if (this.response.closed) gone.abort();
      this.gone = gone;
    }
    return this.gone.signal;
  }

  get search(): Record<string, string> {
    return Object.fromEntries(this.url.searchParams);
  }

  /** Those of the query string and of the path, which wins. */
  get parameters(): Record<string, string> {
    return { ...this.search, ...this.captured };
  }

  /** The body, unpacked and within its limit. */
  async *body(): Bytes {
    const { "content-length": length, "content-encoding": encoding = "gzip" } = this.request.headers;
    if (Number(length) > limits.bodyBytes) throw bodyTooLarge();
    if (!/^(x-gzip|gzip|identity)$/i.test(encoding))
      throw badRequest(`Content-Encoding ${show(encoding)} is not supported; use gzip`);
    // The request must outlive a reader that gives up, or the refusal could not be sent.
    for await (const chunk of limited(gunzipped(limited(this.request.iterator({ destroyOnReturn: false }))))) {
      this.bodyBytes += chunk.length;
      this.budget.bytes += chunk.length;
      if (this.budget.bytes > limits.pendingWriteBytes) throw atLimit("pendingWriteBytes");
      yield chunk;
    }
  }

  async text(): Promise<string> {
    return wholeText(decode(this.body(), { warn() {} }));
  }

  async json(): Promise<unknown> {
    return parseJson(await this.text());
  }

  /** What is left of the body is read and dropped, so that the connection can take the client's next request. */
  finish(): void {
    this.budget.bytes -= this.bodyBytes;
    // A reader that gave up may still be waiting for a chunk, and a stream with such a listener does not flow.
    this.request.removeAllListeners("readable");
    this.request.resume();
  }

  send(status: number, type: string, body: string | Uint8Array): void {
    this.response
      .writeHead(status, { "content-type": withCharset(type), "content-length": Buffer.byteLength(body) })
      .end(body);
  }

  sendJson(status: number, body: unknown): void {
    this.send(status, "application/json", `${JSON.stringify(body)}\n`);
  }

  /** Sends only as fast as the client reads. `moreHeaders` is asked once the first piece is there. */
  async stream(
    type: string,
    pieces: AsyncIterable<string | Uint8Array>,
    moreHeaders?: () => Record<string, string>,
  ): Promise<void> {
    const { response, signal } = this;
    for await (const piece of pieces) {
      if (!response.headersSent) response.writeHead(200, { "content-type": withCharset(type), ...moreHeaders?.() });
      if (!response.write(piece)) {
        const stalled = setTimeout(() => response.destroy(), limits.stalledReaderMs);
        await once(response, "drain", { signal }).finally(() => clearTimeout(stalled));
      }
      // A fast reader would otherwise keep the event loop from everything else.
      await setImmediate();
    }
    response.end();
  }
}

function withCharset(type: string): string {
  return /^text\/[\w-]+$/.test(type) ? `${type}; charset=utf-8` : type;
}

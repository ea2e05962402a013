import { request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest } from "node:https";
import { text } from "node:stream/consumers";
import { connect, type Database } from "../client/index.js";
import { badRequest, fromErrorBody, messageOf, show, WakelineError } from "../protocol/errors.js";
import { WARNINGS_HEADER } from "../protocol/frames.js";
import { splitToken } from "../server/access/access.js";
import type { ServerFlags } from "./flags.js";
import { say } from "./terminal.js";

/** The variable that holds a server's tokens may be the one that a client on the same machine reads. */
function secretOf({ token }: ServerFlags): string | undefined {
  return token && splitToken(token.trim().split(/\s+/)[0]).secret;
}

export async function withDatabase<Result>(
  flags: ServerFlags,
  use: (db: Database) => Promise<Result>,
): Promise<Result> {
  const onStatus = (status: string, cause?: Error): unknown =>
    status === "reconnecting" &&
    say(`The server is unavailable; trying again until it is back. The cause: ${cause?.message}`);
  const db = await connect(flags.url, { token: secretOf(flags), onStatus });
  return use(db).finally(() => db.close());
}

/** The body of an answer, as it comes. A transfer that breaks off is an error. */
export async function* download(
  flags: ServerFlags,
  path: string,
  accept: string,
  body?: string,
): AsyncGenerator<Buffer> {
  const address =
    (flags.url.includes("://") ? flags.url.replace(/^ws/, "http") : `http://${flags.url}`).replace(
      /(\/v1\/ws)?\/?$/,
      "",
    ) + path;
  if (!/^https?:/.test(address) || !URL.canParse(address))
    throw badRequest(`--url ${show(flags.url)} is no server address; give one such as http://localhost:7420`);
  const headers = { accept, ...(flags.token && { authorization: `Bearer ${secretOf(flags)}` }) };
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    const request = (address.startsWith("https") ? httpsRequest : httpRequest)(
      address,
      { method: body ? "POST" : "GET", headers, agent: false },
      resolve,
    );
    request.on("error", (error: NodeJS.ErrnoException) =>
      reject(
        new WakelineError(
          "unavailable",
          `cannot reach ${flags.url}: ${error.message || error.code}; is the server running?`,
        ),
      ),
    );
    request.end(body);
  });
  if (response.statusCode !== 200) {
    const answer = await text(response);
    throw answer.startsWith('{"error":{')
      ? fromErrorBody(JSON.parse(answer).error)
      : new WakelineError("unavailable", `${flags.url} answered with status ${response.statusCode}`);
  }
  for (const warning of JSON.parse(String(response.headers[WARNINGS_HEADER] ?? "[]"))) say(`note: ${warning}`);
  try {
    yield* response;
  } catch (error) {
    throw new WakelineError("unavailable", `the transfer broke off, so the output is not whole: ${messageOf(error)}`);
  }
}

import { messageOf } from "../../protocol/errors.js";
import { KafkaFault } from "./faults.js";
import type { OAuthOptions } from "./options.js";

const ANSWER_WITHIN_MS = 10_000;
/** A broker ends a session when its token expires, so a token is renewed well before. */
const USED_SHARE_OF_LIFE = 0.5;
const USUAL_LIFE_SECONDS = 120;

export interface BearerToken {
  value: string;
  extensions?: Record<string, string>;
}

/** Gives tokens by OAuth's client credentials grant. All connections share one until it is due to be renewed. */
export function tokenSource(clientId: string, secret: string, oauth: OAuthOptions): () => Promise<BearerToken> {
  let current: Promise<BearerToken> | undefined;
  let renewAtMs = Infinity;
  const fetchToken = async (): Promise<BearerToken> => {
    const credentials = `${encodeURIComponent(clientId)}:${encodeURIComponent(secret)}`;
    const response = await fetch(oauth.tokenUrl, {
      method: "POST",
      headers: { authorization: `Basic ${Buffer.from(credentials).toString("base64")}`, accept: "application/json" },
      body: new URLSearchParams({ grant_type: "client_credentials", ...(oauth.scope && { scope: oauth.scope }) }),
      redirect: "error",
      signal: AbortSignal.timeout(ANSWER_WITHIN_MS),
    });
    const answer = await response.json().catch(() => ({}));
    if (!response.ok || typeof answer?.access_token !== "string")
      throw new Error(
        `status ${response.status}${typeof answer?.error === "string" ? `, ${answer.error.slice(0, 100)}` : ""}`,
      );
    renewAtMs = performance.now() + (Number(answer.expires_in) || USUAL_LIFE_SECONDS) * 1000 * USED_SHARE_OF_LIFE;
    return { value: answer.access_token, extensions: oauth.extensions };
  };
  return () => {
    if (performance.now() > renewAtMs) [current, renewAtMs] = [undefined, Infinity];
    current ??= fetchToken().catch((error) => {
      current = undefined;
      const remedy = "check --kafka-oauth-url, --kafka-username and the password";
      throw new KafkaFault(`the token endpoint gave no token (${messageOf(error.cause ?? error)}); ${remedy}`, true);
    });
    return current;
  };
}

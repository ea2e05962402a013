import { signal } from "@preact/signals";
import { connect, type Database, WakelineError } from "../../client/index.js";
import { pause } from "./slices.js";

export interface Session {
  db: Database;
  /** For what only HTTP does: files in, and formats out. Throws the server's message. */
  fetch(path: string, body?: BodyInit): Promise<Response>;
}

const TOKEN_KEY = "wakeline-token";

export const link = signal<"connecting" | "connected" | "reconnecting" | "closed">("connecting");
/** Set while the page waits for a token. */
export const tokenWanted = signal<{ wasRefused: boolean; give(token: string): void } | undefined>(undefined);

function onStatus(status: typeof link.value): void {
  link.value = status;
}

/** Connects to the server that served the page, asking for a token if it wants one. The token lasts as long as the tab. */
export async function signIn(): Promise<Session> {
  let token = sessionStorage.getItem(TOKEN_KEY) ?? undefined;
  for (;;) {
    const db = await connect(new URL(".", location.href).href, { token, onStatus }).catch(
      (error: WakelineError) => error,
    );
    if (!(db instanceof Error)) {
      if (token) sessionStorage.setItem(TOKEN_KEY, token);
      return { db, fetch: (path, body) => send(path, body, token) };
    }
    if (db.code === "unauthorized") {
      token = await new Promise<string>((give) => {
        tokenWanted.value = { wasRefused: token !== undefined, give };
      });
      tokenWanted.value = undefined;
    } else {
      onStatus("reconnecting");
      await pause(2000);
    }
  }
}

async function send(path: string, body: BodyInit | undefined, token: string | undefined): Promise<Response> {
  const headers: HeadersInit = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { method: body ? "POST" : "GET", body, headers });
  if (response.ok) return response;
  const { code, message, retryable, details } = (await response.json()).error;
  throw new WakelineError(code, message, retryable, details);
}

import { connect, type Database, WakelineError } from "../client/index.js";
import { byId } from "./dom.js";

export interface Session {
  db: Database;
  /** For what only HTTP does: files in, and formats out. Throws the server's message. */
  fetch(path: string, body?: BodyInit): Promise<Response>;
}

const TOKEN_KEY = "wakeline-token";

function showLink(status: "connected" | "reconnecting" | "closed"): void {
  const text = {
    connected: "Connected",
    reconnecting: "Connection lost. Retrying…",
    closed: "Signed out. Reload the page.",
  }[status];
  Object.assign(byId("link"), { textContent: text, className: status });
}

function askForToken(note: string): Promise<string> {
  const dialog = byId<HTMLDialogElement>("sign-in");
  byId("sign-in-note").textContent = note;
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => resolve(byId<HTMLInputElement>("token").value.trim()), { once: true }),
  );
}

/** Connects to the server that served the page, asking for a token if it wants one. The token lasts as long as the tab. */
export async function signIn(): Promise<Session> {
  let token = sessionStorage.getItem(TOKEN_KEY) ?? undefined;
  for (;;) {
    const db = await connect(new URL(".", location.href).href, { token, onStatus: showLink }).catch(
      (error: WakelineError) => error,
    );
    if (!(db instanceof Error)) {
      if (token) sessionStorage.setItem(TOKEN_KEY, token);
      return { db, fetch: (path, body) => send(path, body, token) };
    }
    if (db.code === "unauthorized")
      token = await askForToken(
        token
          ? "The server refused that token. Try another."
          : "One that may read shows everything; drawing and loading need more.",
      );
    else {
      showLink("reconnecting");
      await new Promise((resolve) => setTimeout(resolve, 2000));
    }
  }
}

async function send(path: string, body: BodyInit | undefined, token: string | undefined): Promise<Response> {
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    body,
    headers: token ? { authorization: `Bearer ${token}` } : {},
  });
  if (response.ok) return response;
  const { code, message, retryable, details } = (await response.json()).error;
  throw new WakelineError(code, message, retryable, details);
}

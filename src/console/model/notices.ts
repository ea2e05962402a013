import { signal } from "@preact/signals";

type Kind = "news" | "error" | "instruction";

const NOTICE_MS = 8000;
let timer: ReturnType<typeof setTimeout> | undefined;

/** A line over the map. */
export const notice = signal<{ text: string; kind: Kind }>({ text: "", kind: "news" });

/** An instruction stays until the next notice; anything else fades. */
export function notify(text: string, kind: Kind = "news"): void {
  notice.value = { text, kind };
  clearTimeout(timer);
  if (text && kind !== "instruction") timer = setTimeout(() => notify(""), NOTICE_MS);
}

export function report(error: unknown): void {
  notify(error instanceof Error ? error.message : String(error), "error");
}

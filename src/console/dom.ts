export function byId<Element extends HTMLElement = HTMLElement>(id: string): Element {
  return document.getElementById(id) as Element;
}

/** Strings become text nodes, never markup. All that the page shows of users' data goes through here or `textContent`. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function counted(count: number, one: string, many: string = `${one}s`): string {
  return `${count.toLocaleString("en-US")} ${count === 1 ? one : many}`;
}

export function utc(ms: number): string {
  return new Date(ms).toISOString().slice(0, 19).replace("T", " ");
}

const TIME_FIELD = /^(t|start|end|(left|right)(Start|End))$/;
export const TABLE_ROWS = 200;

function cellText(field: string, value: unknown): string {
  if (typeof value === "number") return TIME_FIELD.test(field) ? utc(value) : String(Math.round(value * 1e6) / 1e6);
  return typeof value === "object" && value ? JSON.stringify(value).slice(0, 200) : String(value ?? "");
}

export function tableOf(all: object[]): HTMLElement {
  if (all.length === 0) return element("p", "empty", "No rows.");
  const rows = all.slice(0, TABLE_ROWS) as Record<string, unknown>[];
  const fields = [...new Set(rows.flatMap(Object.keys))];
  const body = rows.map((row) =>
    element("tr", "", ...fields.map((field) => element("td", "", cellText(field, row[field])))),
  );
  const table = element(
    "table",
    "",
    element("thead", "", element("tr", "", ...fields.map((field) => element("th", "", field)))),
    element("tbody", "", ...body),
  );
  return element(
    "div",
    "scroll",
    table,
    ...(all.length > rows.length ? [element("p", "quiet", `The table shows the first ${TABLE_ROWS} rows.`)] : []),
  );
}

const NOTICE_MS = 8000;
let noticeTimer: ReturnType<typeof setTimeout> | undefined;

/** A line over the map. An instruction stays until the next notice; anything else fades. */
export function notify(text: string, kind: "news" | "error" | "instruction" = "news"): void {
  const notice = Object.assign(byId("notice"), { textContent: text, className: kind, hidden: text === "" });
  clearTimeout(noticeTimer);
  if (kind !== "instruction") noticeTimer = setTimeout(() => Object.assign(notice, { hidden: true }), NOTICE_MS);
}

export function report(error: unknown): void {
  notify(error instanceof Error ? error.message : String(error), "error");
}

export function showPanel(name: string): void {
  for (const tab of document.querySelectorAll<HTMLElement>("[role=tab]")) {
    const isChosen = tab.id === `${name}-tab`;
    tab.setAttribute("aria-selected", String(isChosen));
    byId(tab.getAttribute("aria-controls") as string).hidden = !isChosen;
  }
}

export function setUpTabs(): void {
  const tabs = [...document.querySelectorAll<HTMLElement>("[role=tab]")];
  tabs.forEach((tab, i) => {
    tab.onclick = () => showPanel(tab.id.replace("-tab", ""));
    tab.onkeydown = ({ key }) => {
      const next =
        key === "ArrowRight" ? tabs[(i + 1) % tabs.length] : key === "ArrowLeft" ? tabs.at(i - 1) : undefined;
      next?.focus();
      next?.click();
    };
  });
}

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

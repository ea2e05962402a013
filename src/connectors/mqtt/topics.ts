/** A filter of topics, and the fleet that its messages feed. */
export interface Route {
  filter: string;
  fleet: string;
}

/** The levels that a topic is matched against. A shared subscription has its group before them. */
const levelsOf = (filter: string): string[] => filter.replace(/^\$share\/[^/]+\//, "").split("/");

export function isFilter(filter: string): boolean {
  const levels = levelsOf(filter);
  const isLevel = (level: string, at: number): boolean =>
    level === "+" || (level === "#" && at === levels.length - 1) || !/[+#\p{Cc}]/u.test(level);
  return filter !== "" && levels.every(isLevel);
}

/** The fleet of the first filter that matches a topic, and the level that its last `+` matched. */
export function routeOf(routes: readonly Route[], topic: string): { fleet: string; id?: string } | undefined {
  const levels = topic.split("/");
  for (const { filter, fleet } of routes) {
    const wanted = levelsOf(filter);
    const isOpen = wanted.at(-1) === "#";
    if (isOpen ? levels.length < wanted.length - 1 : levels.length !== wanted.length) continue;
    if (wanted.every((level, at) => level === "#" || level === "+" || level === levels[at]))
      return { fleet, id: levels[wanted.lastIndexOf("+")] };
  }
  return undefined;
}

/** A user's text as one level of a topic. What has a meaning there, or what a broker may refuse, is percent-encoded. */
function asLevel(text: string): string {
  const encoded = (character: string): string =>
    Buffer.from(character).toString("hex").toUpperCase().replace(/../g, "%$&");
  return text.replace(/^\$|[%/+#\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/gu, encoded);
}

export function fillTopic(pattern: string, values: Record<"watch" | "id" | "type", string>): string {
  return pattern.replace(/\{(watch|id|type)\}/g, (_, key: keyof typeof values) => asLevel(values[key]));
}

// node scripts/sdk-reference.js: writes docs/sdk.md from the types that the build has declared.
import { readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

const declared = (path) => readFileSync(new URL(`../dist/${path}.d.ts`, import.meta.url), "utf8");

/** These types are worked out from the schemas that check requests, so their keys are on the pages that explain them. */
const pages = {
  Query: "queries",
  QueryType: "queries",
  Source: "queries",
  RowOf: "queries",
  WatchInput: "events",
  WatchPatch: "events",
  EventType: "events",
  SinkInput: "sinks",
  FleetSettingsInput: "positions",
  FollowQuery: "positions",
};

/** A declaration with its comment. Each begins at the start of a line, and all within it is indented. */
function declarationOf(name, path) {
  const comment = String.raw`(?:^/\*\*(?:(?!\*/)[^])*\*/\n)?`;
  const pattern = String.raw`${comment}^export (?:declare )?\w+ ${name}\b.*\n(?:[ }\]].*\n)*`;
  const [text] = new RegExp(pattern, "m").exec(declared(path));
  return text.replace(/^export (declare )?/m, "").replace(/^(?: {4})+/gm, (indent) => indent.slice(indent.length / 2));
}

export function sdkReference() {
  const exported = [...declared("protocol/public").matchAll(/\{([^}]+)\} from "\.\/([\w-]+)\.js"/g)].flatMap(
    ([, names, file]) => names.match(/\b[A-Z]\w+/g).map((name) => [name, `protocol/${file}`]),
  );
  const first = [
    ["connect", "client/index"],
    ["ConnectOptions", "client/link"],
    ["open", "index"],
    ["Database", "protocol/database"],
  ];
  const rest = exported.filter(([name]) => name !== "Database").sort(([a], [b]) => a.localeCompare(b, "en"));
  const sections = [...first, ...rest].map(([name, path]) => {
    const body = pages[name]
      ? `See [${pages[name]}](${pages[name]}.md).\n`
      : `\`\`\`ts\n${declarationOf(name, path)}\`\`\`\n`;
    return `## ${name}\n\n${body}`;
  });
  const lead = `All that \`wakeline/client\` exports, and \`open\` from \`wakeline\`. [The SDK's page](protocol.md) says how it behaves.
\`node scripts/sdk-reference.js\` writes this page from the types.\n`;
  return ["# SDK reference\n", lead, ...sections].join("\n");
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  writeFileSync(new URL("../docs/sdk.md", import.meta.url), sdkReference());

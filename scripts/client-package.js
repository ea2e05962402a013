// node scripts/client-package.js DIR: lays the SDK out as the package wakeline-client, from the build, for `npm pack ./DIR`.
import { cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const [root, target = "wakeline-client"] = [fileURLToPath(new URL("..", import.meta.url)), process.argv[2]];
const { version, license, type, engines, exports, imports, dependencies, devDependencies } = JSON.parse(
  readFileSync(join(root, "package.json")),
);
const { types: _, ...sockets } = imports["#websocket"];
const manifest = {
  name: "wakeline-client",
  description: "The SDK of Wakeline, for Node and browsers, without the server",
  ...{ version, license, type, engines },
  exports: { ".": exports["./client"] },
  imports: { "#websocket": sockets },
  // The last two are for its types alone.
  dependencies: { ws: dependencies.ws, zod: dependencies.zod, "@types/geojson": devDependencies["@types/geojson"] },
};
mkdirSync(target, { recursive: true });
for (const path of ["dist/client", "dist/protocol", "LICENSE"])
  cpSync(join(root, path), join(target, path), { recursive: true });
writeFileSync(join(target, "package.json"), `${JSON.stringify(manifest, null, 2)}\n`);
writeFileSync(
  join(target, "README.md"),
  `# wakeline-client\n\n${manifest.description}. It exports what \`wakeline/client\` does.\n`,
);

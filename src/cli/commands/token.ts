import { type Command, Option } from "commander";
import { type Role, roles } from "../../protocol/access.js";
import { badRequest } from "../../protocol/errors.js";
import type { Claim } from "../../server/access/grant.js";
import { secretKeyOf } from "../../server/access/jwt.js";
import { duration, idList, list, withExamples } from "../flags.js";
import { type JwtFlags, jwtOptionsOf, signingOptions } from "../jwt-flags.js";
import { print } from "../terminal.js";

interface TokenFlags extends JwtFlags {
  role: Role;
  fleet?: string[];
  layer?: string[];
  watch?: string[];
  id?: string[];
  expires: number;
}

export function addToken(program: Command): void {
  const command = program
    .command("token")
    .description("make a token for a server that has the same --jwt-secret")
    .addOption(new Option("--role <role>", "what it may do").choices(roles).default("read"))
    .option("--fleet <name,...>", "only these fleets; a final * matches any ending", list)
    .option("--layer <name,...>", "only these layers", list)
    .option("--watch <name,...>", "only these watches", list)
    .option("--id <id,...>", "only these objects", idList)
    .addOption(new Option("--expires <duration>", "how long it lasts").argParser(duration).default(3_600_000, "1h"));
  for (const option of signingOptions()) command.addOption(option);
  withExamples(command, "token --role read --fleet vans --id van-7 --expires 2h").action(token);
}

async function token({ role, fleet, layer, watch, id, expires, ...flags }: TokenFlags): Promise<void> {
  const { secret, audience, issuer } = jwtOptionsOf(flags) ?? {};
  if (secret === undefined)
    throw badRequest("a token is signed with the server's secret; set WAKELINE_JWT_SECRET, or give --jwt-secret-file");
  const wakeline: Claim = { role, fleets: fleet, layers: layer, watches: watch, ids: id };
  const { SignJWT } = await import("jose");
  const jwt = new SignJWT({ wakeline, aud: audience, iss: issuer, exp: Math.ceil((Date.now() + expires) / 1000) });
  await print(
    `${await jwt.setProtectedHeader({ alg: "HS256", typ: "JWT" }).setIssuedAt().sign(secretKeyOf(secret))}\n`,
  );
}

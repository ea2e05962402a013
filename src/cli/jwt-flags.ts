import type { Option } from "commander";
import { badRequest } from "../protocol/errors.js";
import type { JwtOptions } from "../server/access/jwt.js";
import { secretOf, setting } from "./flags.js";

export interface JwtFlags {
  jwtSecret?: string;
  jwtSecretFile?: string;
  jwksUrl?: string;
  jwtAudience?: string;
  jwtIssuer?: string;
}

/** What a server and the maker of its tokens must agree on. */
export function signingOptions(): Option[] {
  return [
    setting(
      "--jwt-secret <secret>",
      "the secret of HS256 tokens, of 32 bytes or more; better given by the variable or a file",
    ),
    setting("--jwt-secret-file <file>", "a file that holds it"),
    setting("--jwt-audience <name>", "the aud of tokens"),
    setting("--jwt-issuer <name>", "the iss of tokens"),
  ];
}

export function jwtOptionsOf(flags: JwtFlags): JwtOptions | undefined {
  const { jwksUrl, jwtAudience: audience, jwtIssuer: issuer } = flags;
  const secret = secretOf("--jwt-secret-file", flags.jwtSecretFile, flags.jwtSecret);
  if (secret !== undefined || jwksUrl !== undefined) return { secret, jwksUrl, audience, issuer };
  if ((audience ?? issuer) !== undefined)
    throw badRequest("--jwt-audience and --jwt-issuer bear on JWTs; add --jwt-secret or --jwks-url");
  return undefined;
}

import type { JWTPayload, JWTVerifyGetKey, JWTVerifyOptions } from "jose";
import { badRequest, messageOf, WakelineError } from "../../protocol/errors.js";
import { validate } from "../../protocol/validate.js";
import { claimSchema, type Grant, NO_GRANT, scopeOf } from "./grant.js";

export interface JwtOptions {
  secret?: string;
  jwksUrl?: string;
  audience?: string;
  issuer?: string;
}

const LEAST_SECRET_BYTES = 32;
const PUBLIC_KEY_ALGORITHMS = ["RS", "PS", "ES"]
  .flatMap((kind) => [256, 384, 512].map((bits) => kind + bits))
  .concat("EdDSA", "Ed25519");
/** An unknown key has the set fetched again, but no oftener than this. A key that was withdrawn serves for no longer than that. */
const KEY_SET = { cooldownDuration: 1000, cacheMaxAge: 300_000, timeoutDuration: 5000 };

export function secretKeyOf(secret: string): Uint8Array {
  const key = new TextEncoder().encode(secret);
  if (key.length < LEAST_SECRET_BYTES)
    throw badRequest(`--jwt-secret is too short to be safe; give at least ${LEAST_SECRET_BYTES} random bytes of text`);
  return key;
}

/** Turns JWTs into grants. The secret serves only HS256 and the key set only public keys, so that neither can pass for the other. */
export class JwtVerifier {
  private readonly secret: Uint8Array | undefined;
  private readonly jwksUrl: string | undefined;
  private readonly rules: JWTVerifyOptions;
  private keySet: JWTVerifyGetKey | undefined;

  constructor({ secret, jwksUrl, audience, issuer }: JwtOptions) {
    this.secret = secret === undefined ? undefined : secretKeyOf(secret);
    this.jwksUrl = jwksUrl;
    // A failure to read the keys is told to whoever asked, with its cause.
    if (jwksUrl !== undefined && /^[^/]*\/\/[^/]*@/.test(jwksUrl))
      throw badRequest("--jwks-url has a login; give the public address of the keys");
    const algorithms = [...(this.secret ? ["HS256"] : []), ...(jwksUrl ? PUBLIC_KEY_ALGORITHMS : [])];
    this.rules = { algorithms, audience, issuer, requiredClaims: ["exp"] };
  }

  /** Throws only when the keys cannot be had, which may pass. */
  async grantOf(token: string): Promise<Grant> {
    try {
      const payload = await this.verify(token);
      const claim = validate(claimSchema, payload.wakeline, "wakeline");
      return { roles: [claim.role], scope: scopeOf(claim), expiresMs: 1000 * (payload.exp as number) };
    } catch (error) {
      if (error instanceof WakelineError && error.retryable) throw error;
      return { ...NO_GRANT, problem: `the token is refused: ${messageOf(error).slice(0, 300)}` };
    }
  }

  private async verify(token: string): Promise<JWTPayload> {
    const { jwtVerify, errors } = await import("jose");
    const keyOf: JWTVerifyGetKey = (header, signed) =>
      header.alg === "HS256" ? (this.secret as Uint8Array) : this.publicKeyOf(header, signed);
    try {
      return (await jwtVerify(token, keyOf, this.rules)).payload;
    } catch (error) {
      if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
      // The token names no key.
      for await (const key of error) {
        const verified = await jwtVerify(token, key, this.rules).catch(() => undefined);
        if (verified) return verified.payload;
      }
      throw new errors.JWSSignatureVerificationFailed();
    }
  }

  private readonly publicKeyOf: JWTVerifyGetKey = async (header, signed) => {
    const { createRemoteJWKSet, errors } = await import("jose");
    this.keySet ??= createRemoteJWKSet(new URL(this.jwksUrl as string), KEY_SET);
    try {
      return await this.keySet(header, signed);
    } catch (error) {
      if (error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWKSMultipleMatchingKeys) throw error;
      throw new WakelineError(
        "unavailable",
        `the keys at --jwks-url cannot be read: ${messageOf(error).slice(0, 200)}`,
      );
    }
  };
}

import { createHash, timingSafeEqual } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import type { Role } from "../../protocol/access.js";
import { badRequest, show, WakelineError } from "../../protocol/errors.js";
import type { Grant } from "./grant.js";
import { type JwtOptions, JwtVerifier } from "./jwt.js";

export interface AccessOptions {
  host: string;
  /** Each is a secret, led by `read:`, `ingest:` or `admin:` (the default). */
  tokens: string[];
  jwt?: JwtOptions;
  allowAnonymous: boolean;
  allowOrigins: string[];
  /** The address at which other nodes reach this one. */
  advertise?: string;
}

const digest = (secret: string): Buffer => createHash("sha256").update(secret).digest();

export function splitToken(token: string): { role: Role; secret: string } {
  const [, role = "admin", secret] = /^(?:(read|ingest|admin):)?(.*)$/s.exec(token) as RegExpExecArray;
  return { role: role as Role, secret };
}

function isLoopback(host: string): boolean {
  return host === "localhost" || host === "::1" || (isIP(host) === 4 && host.startsWith("127."));
}

function parseUrl(text: string): URL | undefined {
  return URL.canParse(text) ? new URL(text) : undefined;
}

/** Who may come in, and from where. */
export class Access {
  private readonly tokens: { role: Role; digest: Buffer }[];
  private readonly jwt: JwtVerifier | undefined;
  private readonly origins: Set<string>;
  private readonly hostnames: Set<string>;
  private readonly isLocal: boolean;

  constructor({ host, tokens, jwt, allowAnonymous, allowOrigins, advertise }: AccessOptions) {
    this.isLocal = isLoopback(host);
    this.jwt = jwt && new JwtVerifier(jwt);
    if (!this.isLocal && tokens.length === 0 && !jwt && !allowAnonymous) {
      throw badRequest(
        `--host ${host} would let anyone on the network read and write; set --token, or pass --allow-anonymous if that is meant`,
      );
    }
    this.tokens = tokens.map(splitToken).map(({ role, secret }) => {
      if (!/^\S+$/.test(secret)) throw badRequest("a token is empty or has white space in it; give a long random word");
      return { role, digest: digest(secret) };
    });
    const urls = allowOrigins.flatMap((origin) => {
      const url = parseUrl(origin);
      if (origin !== "*" && !url?.host)
        throw badRequest(`--allow-origin ${show(origin)} is no origin; write it as https://app.example.com`);
      return url ?? [];
    });
    this.origins = new Set(
      allowOrigins.includes("*") ? ["*"] : urls.map(({ protocol, host }) => `${protocol}//${host}`),
    );
    this.hostnames = new Set([host.toLowerCase(), ...urls.map(({ hostname }) => hostname)]);
    if (advertise) this.hostnames.add(new URL(advertise).hostname);
  }

  get needsToken(): boolean {
    return this.tokens.length > 0 || this.jwt !== undefined;
  }

  /** It is a promise only for a JWT. Compares digests, and every one of them, so that the time taken says nothing of the secrets. */
  grantOf(secret: string | undefined = ""): Grant | Promise<Grant> {
    if (!this.needsToken) return { roles: ["admin"] };
    const given = digest(secret);
    const roles = this.tokens.filter((token) => timingSafeEqual(token.digest, given)).map(({ role }) => role);
    return roles.length === 0 && this.jwt && secret.split(".").length === 3 ? this.jwt.grantOf(secret) : { roles };
  }

  /** Refuses a request that a web page of another origin has made. Gives that origin if it is allowed. */
  checkOrigin({ headers }: IncomingMessage): string | undefined {
    this.checkHost(headers.host);
    // Images, scripts and links send no Origin, so their source has to be told from other headers.
    const source = headers.origin ?? (headers.referer && parseUrl(headers.referer)?.origin);
    const site = headers["sec-fetch-site"];
    if (source && (this.origins.has("*") || this.origins.has(source))) return source;
    const isOwn = source
      ? parseUrl(source)?.host === headers.host?.toLowerCase()
      : site === undefined || site === "none" || site === "same-origin";
    if (!isOwn)
      throw new WakelineError(
        "forbidden",
        `a page from ${show(source || "another site")} may not use this server; list its origin with --allow-origin`,
      );
    return undefined;
  }

  /** Without tokens, a page could point a name of its own at this address and then count as the same origin. */
  checkHost(host: string | undefined): void {
    if (this.needsToken || host === undefined || this.origins.has("*")) return;
    const name = parseUrl(`http://${host}`)?.hostname ?? host;
    const isUnregistrable =
      isIP(name.replace(/^\[|\]$/g, "")) !== 0 ||
      /(^|\.)localhost$/.test(name) ||
      (!this.isLocal && !name.includes("."));
    if (!isUnregistrable && !this.hostnames.has(name)) {
      throw new WakelineError(
        "forbidden",
        `this server does not answer to the name ${show(name)}; set --token, or list the name with --allow-origin`,
      );
    }
  }
}

export function bearerToken({ headers }: IncomingMessage): string | undefined {
  return /^Bearer +(\S+)$/i.exec(headers.authorization ?? "")?.[1];
}

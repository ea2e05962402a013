import type { IncomingMessage, ServerResponse } from "node:http";
import { badRequest, httpStatusOf, show, toWakelineError, WakelineError } from "../protocol/errors.js";
import { CURSOR_HEADER, TERM_HEADER, WARNINGS_HEADER } from "../protocol/frames.js";
import { bearerToken } from "./access/access.js";
import { requireRole } from "./access/grant.js";
import { guarded } from "./access/guard.js";
import { serveConsole } from "./console.js";
import { notReady, type ServerContext } from "./context.js";
import { type BodyBudget, Exchange } from "./exchange.js";
import type { Route } from "./route.js";
import { routes } from "./routes.js";
import { checkTerm } from "./terms.js";

const patterns = routes.map((route) => ({
  route,
  pattern: new RegExp(`^${route.path.replace(/\{(\w+)\}/g, "(?<$1>[^/]+)")}/?$`),
}));

function findRoute(exchange: Exchange): Route {
  const { request, response } = exchange;
  // The path as sent: URL parsing would take the id ".." for a step up.
  const path = (request.url as string).split("?", 1)[0];
  const matching = patterns.filter(({ pattern }) => pattern.test(path));
  const found = matching.find(({ route }) => route.method === request.method);
  if (!found) {
    if (matching.length === 0)
      throw new WakelineError("not_found", `there is no route ${show(path)}; /openapi.json lists them`);
    const allowed = matching.map(({ route }) => route.method).join(", ");
    response.setHeader("allow", allowed);
    throw new WakelineError("method_not_allowed", `${show(path)} does not take ${request.method}; use ${allowed}`);
  }
  try {
    const captured = Object.entries(found.pattern.exec(path)?.groups ?? {});
    exchange.captured = Object.fromEntries(captured.map(([name, value]) => [name, decodeURIComponent(value)]));
  } catch {
    throw badRequest(`the path ${show(path)} has a broken percent escape; encode each part with encodeURIComponent`);
  }
  return found.route;
}

/** Phones offer a URL, and at best a user name and a password. Either may be the token. */
function phoneToken({ request, url }: Exchange): string | undefined {
  const basic = /^Basic +(\S+)$/i.exec(request.headers.authorization ?? "")?.[1];
  const [, user, password] = /^([^:]*):(.*)$/s.exec(Buffer.from(basic ?? "", "base64").toString()) ?? [];
  return url.searchParams.get("token") ?? (password || user);
}

async function serve(exchange: Exchange, context: ServerContext): Promise<void> {
  const { request, response, url } = exchange;
  const { access, backend } = context;
  response.setHeader("x-content-type-options", "nosniff");
  response.setHeader("cache-control", "no-store");
  if (request.method === "GET" || request.method === "HEAD") {
    if (url.pathname === "/healthz") return exchange.sendJson(200, { status: "alive" });
    if (url.pathname === "/readyz") {
      if (!backend) throw notReady();
      return exchange.sendJson(200, { status: "ready", ...backend.readiness() });
    }
    if (await serveConsole(exchange, context.mapStyle)) return;
  }
  const origin = access.checkOrigin(request);
  if (origin)
    response
      .setHeader("access-control-allow-origin", origin)
      .setHeader("vary", "origin")
      .setHeader("access-control-expose-headers", `${CURSOR_HEADER}, ${WARNINGS_HEADER}`);
  if (request.method === "OPTIONS") {
    response.setHeader("access-control-allow-methods", "GET, POST, PUT, PATCH, DELETE");
    response.setHeader("access-control-allow-headers", "authorization, content-type, content-encoding");
    return void response.writeHead(204, { "access-control-max-age": "600" }).end();
  }
  const route = findRoute(exchange);
  const grant = await access.grantOf(bearerToken(request) ?? (route.takesUrlToken && phoneToken(exchange)));
  requireRole(grant, route.role);
  if (!backend) throw notReady();
  const standing = backend.standing();
  if (standing?.database !== undefined) response.setHeader(TERM_HEADER, `${standing.term} ${standing.database}`);
  checkTerm(request, standing);
  await route.handle(exchange, guarded(backend, grant));
}

export function httpHandler(
  context: ServerContext,
): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  const budget: BodyBudget = { bytes: 0 };
  return async (request, response) => {
    const exchange = new Exchange(request, response, budget);
    try {
      await serve(exchange, context);
    } catch (cause) {
      const error = toWakelineError(cause);
      if (error.code === "internal" && !response.destroyed) context.logger.error({ err: cause }, "a request failed");
      // Breaking off the transfer is the only way left to say that a result is not whole.
      if (response.headersSent) response.destroy();
      else {
        if (error.code === "unauthorized") response.setHeader("www-authenticate", "Bearer");
        if (error.retryable) response.setHeader("retry-after", "1");
        exchange.sendJson(httpStatusOf(error), { error });
      }
    } finally {
      exchange.finish();
    }
  };
}

import { createRequire } from "node:module";
import * as z from "zod";
import { querySchemas } from "../protocol/queries.js";
import { answerOf } from "./answers.js";
import type { Route } from "./route.js";

type Schema = z.core.JSONSchema.BaseSchema;

function jsonSchema(schema: z.ZodType): Schema {
  const { $schema: _, ...rest } = z.toJSONSchema(schema, {
    io: "input",
    unrepresentable: "any",
    // A Date travels as ISO 8601.
    override: ({ zodSchema, jsonSchema: json }) =>
      zodSchema._zod.def.type === "date" && Object.assign(json, { type: "string", format: "date-time" }),
  });
  return rest;
}

function success(method: string, path: string): object {
  const { json, others = [] } = answerOf(method, path);
  const content = {
    ...(json && { "application/json": { schema: jsonSchema(json) } }),
    ...Object.fromEntries(others.map((type) => [type, {}])),
  };
  return { description: "The answer. Later releases may add fields.", content };
}

function describe(route: Route): object {
  const properties = (route.parameters ? jsonSchema(route.parameters).properties : {}) as Record<string, Schema>;
  const inPath = Array.from(route.path.matchAll(/\{(\w+)\}/g), ([, name]) => name);
  const parameters = [...new Set([...inPath, ...Object.keys(properties)])]
    .filter((name) => name !== route.body)
    .map((name) => ({
      name,
      in: inPath.includes(name) ? "path" : "query",
      required: inPath.includes(name),
      schema: properties[name] ?? { type: "string" },
    }));
  const argument = properties[route.body ?? ""];
  const ownBody = route.isBodyKeyed
    ? { type: "object", properties: { [route.body as string]: argument }, required: [route.body] }
    : argument;
  const body = route.path === "/v1/query" ? { $ref: "#/components/schemas/Query" } : ownBody;
  const content = body ? { "application/json": { schema: body } } : { "application/json": {}, "*/*": {} };
  const error = {
    description: "An error",
    content: { "application/json": { schema: { $ref: "#/components/schemas/Error" } } },
  };
  return {
    summary: route.summary,
    description: `Needs the role ${route.role}.`,
    parameters,
    ...(/^P/.test(route.method) && { requestBody: { content } }),
    responses: { 200: success(route.method, route.path), default: error },
  };
}

/** The API, from the same routes and schemas that serve and check requests. */
export function openApi(routes: readonly Route[]): object {
  const { version, description } = createRequire(import.meta.url)("../../package.json");
  const paths: Record<string, object> = {};
  for (const [path, summary] of [
    ["/healthz", "The process is alive"],
    ["/readyz", "It has recovered, and is serving"],
  ]) {
    paths[path] = { get: { summary, security: [], responses: { 200: success("GET", path) } } };
  }
  for (const route of routes)
    paths[route.path] = { ...paths[route.path], [route.method.toLowerCase()]: describe(route) };
  const error = z.object({
    error: z.object({
      code: z.string(),
      message: z.string(),
      retryable: z.boolean().optional(),
      details: z.looseObject({ limit: z.string(), reason: z.string(), rejected: z.int() }).partial().optional(),
    }),
  });
  return {
    openapi: "3.1.0",
    info: { title: "Wakeline", version, description },
    security: [{ token: [] }, {}],
    paths,
    components: {
      securitySchemes: { token: { type: "http", scheme: "bearer" } },
      schemas: { Query: { oneOf: Object.values(querySchemas).map(jsonSchema) }, Error: jsonSchema(error) },
    },
  };
}

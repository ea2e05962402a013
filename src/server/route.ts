import type * as z from "zod";
import type { Role } from "../protocol/access.js";
import type { Backend } from "./context.js";
import type { Exchange } from "./exchange.js";

export interface Route {
  method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  path: string;
  summary: string;
  role: Role;
  /** The schema of what its path, its query string and perhaps its body give. */
  parameters?: z.ZodType;
  /** The argument that the body fills. */
  body?: string;
  /** Set if the body is an object with that argument as its one key. */
  isBodyKeyed?: boolean;
  /** Set on the routes for phones, which cannot all send a bearer token. */
  takesUrlToken?: true;
  handle(exchange: Exchange, backend: Backend): Promise<void>;
}

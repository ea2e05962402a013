import * as z from "zod";
import { badRequest, show } from "./errors.js";
import { limits, overLimit } from "./limits.js";
import { suggestAmong } from "./suggest.js";

type Issue = z.core.$ZodIssue;

/** An object schema that answers an unknown key with the nearest known one. */
export function strict<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  const known = Object.keys(shape);
  return z.strictObject(shape, {
    error: (issue) => {
      if (issue.code !== "unrecognized_keys") return undefined;
      const hint = known.length > 0 ? suggestAmong(issue.keys[0], known, "Known keys") : "drop it";
      return `has an unknown key ${show(issue.keys[0])}; ${hint}`;
    },
  }) as z.ZodObject<Shape, z.core.$strict>;
}

/** Holds a number, or the length of a list, to a limit. Beyond it the error is `too_large`, and names the limit. */
export function atMost<Schema extends z.ZodType<number | unknown[]>>(
  schema: Schema,
  limit: keyof typeof limits,
  remedy: string,
): Schema {
  const isWithin = (value: number | unknown[]): boolean =>
    (Array.isArray(value) ? value.length : value) <= limits[limit];
  const bound = schema.type === "array" ? "maxItems" : "maximum";
  return schema.refine(isWithin, { error: remedy, params: { limit } }).meta({ [bound]: limits[limit] });
}

/** Checks `input`, which messages call `subject`, and gives it back with defaults filled in. */
export function validate<Schema extends z.ZodType>(schema: Schema, input: unknown, subject: string): z.output<Schema> {
  const result = schema.safeParse(input, { reportInput: true });
  if (result.success) return result.data;
  const issue = mostTelling(result.error.issues);
  const field = issue.path.length > 0 ? `${subject}.${issue.path.join(".")}` : subject;
  if (issue.code === "custom" && issue.params?.limit) throw overLimit(issue.params.limit, field, issue.message);
  throw badRequest(describe(issue, field));
}

/** A mistyped key also makes a required one go missing, and is the better thing to report. */
function mostTelling(issues: Issue[]): Issue {
  const issue = issues.find(({ code }) => code === "unrecognized_keys") ?? issues[0];
  if (issue.code !== "invalid_union" || issue.errors.length === 0) return issue;
  const [nearest] = issue.errors.toSorted((a, b) => mismatch(a) - mismatch(b));
  if (mismatch(nearest) >= WRONG_KIND) return issue;
  const inner = mostTelling(nearest);
  return { ...inner, path: [...issue.path, ...inner.path] };
}

const WRONG_KIND = 1000;

/** How far a value is from one branch of a union. */
function mismatch(issues: Issue[]): number {
  let score = 0;
  for (const issue of issues) {
    if (issue.path.length === 0 && issue.code === "invalid_type") score += WRONG_KIND;
    else if (issue.path.length === 0 && issue.code === "invalid_value") score += 100;
    else if (issue.path[0] === "as") score += 5;
    else if (issue.code === "unrecognized_keys") score += issue.keys.length;
    else score += issue.input === undefined ? 10 : 1;
  }
  return score;
}

function isPlainObject(value: unknown): boolean {
  return typeof value === "object" && value?.constructor === Object;
}

function describe(issue: Issue, field: string): string {
  if (issue.code === "unrecognized_keys") return `${field} ${issue.message}`;
  if (issue.code === "invalid_value") {
    return `${field} is ${issue.input === undefined ? "missing" : show(issue.input)}; use one of ${issue.values.join(", ")}`;
  }
  if (issue.code === "custom" && isPlainObject(issue.input)) return `${field}: ${issue.message}`;
  if (issue.input === undefined) return `${field} is missing; add it`;
  return `${field} is ${show(issue.input)}: ${issue.message.replace(/^Invalid input: /, "")}`;
}

import { WakelineError } from "../../protocol/errors.js";

/** An error as the holder of a scope may see it: without the names of other fleets, other objects' fields, or nodes. */
export function censored(error: unknown): unknown {
  if (!(error instanceof WakelineError)) return error;
  const { code, message, retryable, details } = error;
  const isOfStoredNames = code === "not_found" || /^(no item on the|orderBy names) /.test(message);
  const shown =
    code === "unavailable"
      ? "the server is unavailable; try again shortly"
      : isOfStoredNames
        ? message.replace(
            /; (did you mean |check its name|there are none yet|they have no fields|(its|their) fields: ).*$/is,
            "",
          )
        : message;
  return new WakelineError(code, shown, retryable, details);
}

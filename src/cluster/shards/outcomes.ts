import type { ErrorBody } from "../../protocol/errors.js";
import type { FixError } from "../../protocol/fixes.js";

/** What became of a write's fixes, beyond being accepted. */
export interface Outcome {
  duplicates: number;
  late: number;
  /** By the fleet's rules, with the first reasons. */
  rejected: number;
  errors: FixError[];
  /** The fixes of records that could never fit, and why the first could not. */
  refused: number;
  refusal?: ErrorBody;
}

/** A shard keeps thousands of outcomes. */
const KEPT_ERRORS = 5;

export const NO_OUTCOME: Outcome = { duplicates: 0, late: 0, rejected: 0, errors: [], refused: 0 };

export function addOutcomes(a: Outcome, b: Partial<Outcome>): Outcome {
  const { duplicates = 0, late = 0, rejected = 0, errors = [], refused = 0 } = b;
  return {
    duplicates: a.duplicates + duplicates,
    late: a.late + late,
    rejected: a.rejected + rejected,
    // An index is of a record, and would mislead the writer.
    errors: [...a.errors, ...errors.map(({ code, message }) => ({ code, message }))].slice(0, KEPT_ERRORS),
    refused: a.refused + refused,
    refusal: a.refusal ?? b.refusal,
  };
}

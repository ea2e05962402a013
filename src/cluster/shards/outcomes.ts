import type { ErrorBody } from "../../protocol/errors.js";

/** What became of a write's fixes, beyond being accepted. */
export interface Outcome {
  duplicates: number;
  late: number;
  /** The fixes of records that could never fit, and why the first could not. */
  refused: number;
  refusal?: ErrorBody;
}

export const NO_OUTCOME: Outcome = { duplicates: 0, late: 0, refused: 0 };

export function addOutcomes(a: Outcome, b: Partial<Outcome>): Outcome {
  const { duplicates = 0, late = 0, refused = 0 } = b;
  return {
    duplicates: a.duplicates + duplicates,
    late: a.late + late,
    refused: a.refused + refused,
    refusal: a.refusal ?? b.refusal,
  };
}

// What the join's WebAssembly finds in some runs, in order of fix. Both compilers read this file. Fields are given in bytes.

/** A double: how far along the step to the fix. */
export const FOUND_SHARE = 0;
/** Counted from the first run's fix 0. */
export const FOUND_FIX = 8;
/** The feature that is entered or left; or UNDECIDED, if the tracker is to work out that step. */
export const FOUND_FEATURE = 12;
export const UNDECIDED = -1;
export const FOUND_BYTES = 16;

/** With more transitions than this, all of a run is undecided. */
export const MOST_PER_RUN = 128;

// Runs as WebAssembly is given them: their boxes, words and shapes, and their places. Both compilers read this file.

/** In place of a shape, whose widths no box allows: 16 words of x, and then 16 of y. */
export const PLAIN = 0xffff;

export const MOST_RUNS = 256;
export const MOST_PLACE_WORDS = 32;

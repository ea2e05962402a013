/*
 * A layer's fences as the join's WebAssembly reads them: one block of 32-bit words, which a worker copies into that memory.
 * Both compilers read this file. Fields are given in bytes, and an address counts bytes from the start of the block.
 *
 * The block begins with its levels. A level has square cells, which wrap round a table; each cell has a list of the fences
 * whose outline may meet a box that begins in the cell and is no larger than it. So one list serves a run, whatever its size.
 */

/** The finest cells are 2^shift wide, and each further level's twice as wide. */
export const FINEST_SHIFT = 0;
export const LEVELS = 4;
/** A level is the address of its table, and how many bits that has each way. A table has the address of each cell's list. */
export const LEVEL_TABLE = 0;
export const LEVEL_BITS = 4;
export const LEVEL_BYTES = 8;
export const WIDEST_SHIFT = 30;
/** Stands in a table for a list that would be longer than this. */
export const CROWDED = -1;
export const LONGEST_LIST = 1024;

/**
 * A cell's list is a count of groups, and then those. A group has four boxes of a byte a side, and then four addresses of fences.
 * A box holds what of the outline is within two cells, in 128ths of a cell, as west, south, 255 - east and 255 - north, so that
 * all sides compare the same way.
 */
export const LIST_GROUPS = 4;
export const GROUP_FENCES = 16;
export const GROUP_BYTES = 32;
export const BOX_BITS = 7;

/** A fence is one part of one version of a feature. It begins with its box, as west, south, east and north. */
export const FENCE_FEATURE = 16;
export const FENCE_FLAGS = 20;
/** Doubles. */
export const FENCE_FROM_MS = 24;
export const FENCE_TO_MS = 32;
/** The node over all of its edges. */
export const FENCE_EDGES = 40;
export const FENCE_RASTER = 44;

export const IS_DATED = 1;
/** A polygon within ±180°. Only these have edges here; near the outline of any other fence, the grid is asked. */
export const IS_PLAIN = 2;
/** Another part of its feature may cover the same places, so crossing its outline need not change anything. */
export const IS_OVERLAID = 4;

/**
 * A node has the boxes of 16 children in cells of the raster, a byte a side: all wests, souths, 255 - easts and 255 - norths.
 * Its children lie end to end, and are all nodes or all chains, which their size tells.
 */
export const NODE_FIRST_CHILD = 0;
/** 16 bits each; the second has a bit for each child that there is. */
export const NODE_CHILD_BYTES = 4;
export const NODE_PRESENT = 6;
export const NODE_BOXES = 8;
export const NODE_CHILDREN = 16;
export const NODE_BYTES = 72;
/** A chain is its number of edges, and then the x and the y of its vertices. */
export const CHAIN_EDGES = 8;
export const CHAIN_X = 4;
export const CHAIN_Y = 40;
export const CHAIN_BYTES = 76;

/** A raster's cells are 2^shift wide and high. Each has two bits: the low one if it is covered, the high one if an edge may meet it. */
export const RASTER_X_SHIFT = 0;
export const RASTER_Y_SHIFT = 4;
export const RASTER_ROW_BYTES = 8;
export const RASTER_LAST_COLUMN = 12;
export const RASTER_LAST_ROW = 16;
export const RASTER_CELLS = 20;

/*
 * The inner loop of the topological join. A visit can begin or end only in a run whose box, with the fix before it, meets a
 * fence's outline; only those runs are unpacked. It decides what is plain, and leaves the rest to the tracker: a fix on an
 * edge, a step through a vertex, the rim of a circle, a fence that begins or ends. So the two can never disagree.
 *
 * Some fixes of a run go by a mask with a bit for each, which also stands for the steps that lead to them.
 */
import {
  BLOCK,
  boxInCell,
  cellAt,
  cellsAt,
  covers,
  edgesMeeting,
  FOUND_EDGES,
  fencesMeeting,
  listAt,
  mayMeetOutline,
  orient,
  segmentsMeeting,
  shiftFor,
  TO_Y,
  UNSURE,
} from "../../indexes/outlines/fences.wasm";
import {
  CROWDED,
  FENCE_FEATURE,
  FENCE_FLAGS,
  FENCE_FROM_MS,
  FENCE_RASTER,
  FENCE_TO_MS,
  IS_DATED,
  IS_OVERLAID,
  IS_PLAIN,
  LONGEST_LIST,
} from "../../indexes/outlines/layout";
import { MOST_RUNS } from "../../indexes/trajectories/packed/staged";
import {
  boxAround,
  PLACES,
  RUN_BOXES,
  RUN_SHAPES,
  RUN_WORDS,
  unpack,
  XS,
  YS,
} from "../../indexes/trajectories/packed/unpack.wasm";
import { FOUND_BYTES, FOUND_FEATURE, FOUND_FIX, FOUND_SHARE, MOST_PER_RUN, UNDECIDED } from "./findings";

export { BLOCK, PLACES, RUN_BOXES, RUN_SHAPES, RUN_WORDS };

/** For dated fences: the time of the fix before the first run, and then of each run's last. */
export const TIMES = memory.data(8 * (MOST_RUNS + 1), 8);
const MOST_FINDINGS: i32 = 4096;
export const FINDINGS = memory.data(FOUND_BYTES * MOST_FINDINGS, 8);
/** The tracker takes crossings of one feature for one place if they are far closer than this. */
const CLOSE_SHARES: f64 = 1e-8;

/** The last fix of the run `lastRun`, which may be the one before those staged. */
let lastRun = 0;
let lastX = 0;
let lastY = 0;
let findings = 0;
let settled = 0;

/** Of the run at hand: its transitions in order, and the steps that are left to the tracker. */
const TRANSITIONS = memory.data(FOUND_BYTES * MOST_PER_RUN, 16);
let transitions = 0;
let undecided = 0;
/** And its features with overlaid parts, each with the fixes that those cover. */
const OVERLAID = memory.data(8 * LONGEST_LIST);
let overlaidEnd = OVERLAID;

/** For each staged run: its cell's list, its box in that cell, and where its fences end among NEAR. */
const NOTES = memory.data(16 * MOST_RUNS, 16);
const LIST = 0;
const BOX = 4;
const NEAR_END = 8;
const MOST_NEAR = 4096;
const NEAR = memory.data(4 * (MOST_NEAR + LONGEST_LIST + 4), 16);
/** Takes values that are loaded only to have them in the cache. */
const SINK = memory.data(4);

/** Gives the fix before the next run. */
export function begin(x: i32, y: i32): void {
  lastX = x;
  lastY = y;
}

export function findingCount(): i32 {
  return findings;
}

export function runsSettled(): i32 {
  return settled;
}

function addTransition(feature: i32, fix: i32, share: f64): void {
  if (transitions === MOST_PER_RUN) undecided = -1;
  if (undecided & (1 << fix)) return;
  let at = TRANSITIONS + FOUND_BYTES * transitions++;
  let slot = at;
  for (; at > TRANSITIONS && load<i32>(at - FOUND_BYTES, FOUND_FIX) >= fix; at -= FOUND_BYTES) {
    const other = at - FOUND_BYTES;
    const apart = load<i32>(other, FOUND_FIX) > fix ? 1.0 : load<f64>(other, FOUND_SHARE) - share;
    if (abs(apart) < CLOSE_SHARES && load<i32>(other, FOUND_FEATURE) === feature) undecided |= 1 << fix;
    if (apart <= 0) continue;
    v128.store(at, v128.load(other));
    slot = other;
  }
  store<f64>(slot, share, FOUND_SHARE);
  store<i32>(slot, fix, FOUND_FIX);
  store<i32>(slot, feature, FOUND_FEATURE);
}

/** The steps whose boxes meet a fence's. */
function stepsNear(fence: usize): i32 {
  const west = v128.load32_splat(fence);
  const south = v128.load32_splat(fence, 4);
  const east = v128.load32_splat(fence, 8);
  const north = v128.load32_splat(fence, 12);
  return (
    inline.always(segmentsMeeting(XS - 4, YS - 4, west, south, east, north)) |
    (inline.always(segmentsMeeting(XS + 12, YS + 12, west, south, east, north)) << 4) |
    (inline.always(segmentsMeeting(XS + 28, YS + 28, west, south, east, north)) << 8) |
    (inline.always(segmentsMeeting(XS + 44, YS + 44, west, south, east, north)) << 12)
  );
}

/** The step rule. In the masks here, bit i + 1 is fix i, so that the fix before the run has one too. */
function findJumps(fence: usize, first: i32, all: i32): void {
  const cells = inline.always(cellsAt(fence, XS, YS));
  const before = inline.always(cellAt(fence, load<i32>(XS - 4 + 4 * first), load<i32>(YS - 4 + 4 * first)));
  let unsure = (((cells >>> 16) & all) << 1) | ((before >> 1) << first);
  let inside = (((cells & all) << 1) | ((before & 1) << first)) & ~unsure;
  if ((inside | unsure) === 0) return;
  const flags = load<i32>(fence, FENCE_FLAGS);
  for (let left = flags & IS_PLAIN ? unsure : 0; left !== 0; left &= left - 1) {
    const bit = ctz(left);
    const cover = covers(fence, load<i32>(XS - 4 + 4 * bit), load<i32>(YS - 4 + 4 * bit));
    if (cover === UNSURE) continue;
    inside |= cover << bit;
    unsure ^= 1 << bit;
  }
  undecided |= (unsure | (unsure >> 1)) & all;
  if (flags & IS_OVERLAID) addOverlaid(load<i32>(fence, FENCE_FEATURE), inside);
  else addJumps(load<i32>(fence, FENCE_FEATURE), inside, all);
}

function addJumps(feature: i32, inside: i32, all: i32): void {
  for (let left = (inside ^ (inside >> 1)) & all; left !== 0; left &= left - 1) addTransition(feature, ctz(left), 1);
}

/** A fix is in a feature if it is in any part. */
function addOverlaid(feature: i32, inside: i32): void {
  let at = OVERLAID;
  while (at < overlaidEnd && load<i32>(at) !== feature) at += 8;
  store<i32>(at, feature);
  store<i32>(at, at < overlaidEnd ? load<i32>(at, 4) | inside : inside, 4);
  overlaidEnd = max(overlaidEnd, at + 8);
}

/** The linear rule, with the same arithmetic as `Tracer`. */
function findCrossings(fence: usize, fix: i32): void {
  const ax = load<i32>(XS - 4 + 4 * fix);
  const ay = load<i32>(YS - 4 + 4 * fix);
  const bx = load<i32>(XS + 4 * fix);
  const by = load<i32>(YS + 4 * fix);
  if (ax === bx && ay === by) return;
  if (!mayMeetOutline(fence, min(ax, bx), min(ay, by), max(ax, bx), max(ay, by))) return;
  const isPlain = load<i32>(fence, FENCE_FLAGS) & IS_PLAIN;
  const count = isPlain ? edgesMeeting(fence, min(ax, bx), min(ay, by), max(ax, bx), max(ay, by)) : -1;
  if (count < 0) undecided |= 1 << fix;
  for (let i = 0; i < count; i++) {
    const edge = load<usize>(FOUND_EDGES + 4 * i);
    const px = f64(load<i32>(edge));
    const py = f64(load<i32>(edge + TO_Y));
    const qx = f64(load<i32>(edge, 4));
    const qy = f64(load<i32>(edge + TO_Y, 4));
    const across = inline.always(orient(ax, ay, bx, by, px, py)) * inline.always(orient(ax, ay, bx, by, qx, qy));
    if (across > 0) continue;
    const sideA = inline.always(orient(px, py, qx, qy, ax, ay));
    const sideB = inline.always(orient(px, py, qx, qy, bx, by));
    if (sideA * sideB > 0) continue;
    if (across === 0 || sideA * sideB === 0 || load<i32>(fence, FENCE_FLAGS) & IS_OVERLAID) undecided |= 1 << fix;
    else addTransition(load<i32>(fence, FENCE_FEATURE), fix, max(1e-15, min(1 - 1e-15, sideA / (sideA - sideB))));
  }
}

function meetFence(fence: usize, run: i32, first: i32, all: i32, isLinear: bool): void {
  if (load<i32>(fence, FENCE_FLAGS) & IS_DATED) {
    const fromMs = load<f64>(TIMES + 8 * run);
    const toMs = load<f64>(TIMES + 8 * run, 8);
    if (load<f64>(fence, FENCE_FROM_MS) > toMs || load<f64>(fence, FENCE_TO_MS) < fromMs) return;
    if (load<f64>(fence, FENCE_FROM_MS) > fromMs || load<f64>(fence, FENCE_TO_MS) < toMs) {
      undecided |= stepsNear(fence) & all;
      return;
    }
  }
  if (!isLinear) findJumps(fence, first, all);
  else
    for (let left = stepsNear(fence) & all & ~undecided; left !== 0; left &= left - 1) findCrossings(fence, ctz(left));
}

function addFinding(fix: i32, feature: i32, share: f64): void {
  const at = FINDINGS + FOUND_BYTES * findings++;
  store<f64>(at, share, FOUND_SHARE);
  store<i32>(at, fix, FOUND_FIX);
  store<i32>(at, feature, FOUND_FEATURE);
}

function report(run: i32, all: i32): void {
  let left = undecided & all;
  for (let i = 0; i < transitions; i++) {
    const at = TRANSITIONS + FOUND_BYTES * i;
    const fix = load<i32>(at, FOUND_FIX);
    for (; ctz(left) < fix; left &= left - 1) addFinding(16 * run + ctz(left), UNDECIDED, 1);
    if (ctz(left) > fix) addFinding(16 * run + fix, load<i32>(at, FOUND_FEATURE), load<f64>(at, FOUND_SHARE));
  }
  for (; left !== 0; left &= left - 1) addFinding(16 * run + ctz(left), UNDECIDED, 1);
}

/** Notes the list of each run that has some of the staged fixes start..end. */
function findLists(start: i32, end: i32): void {
  let before = i32x4(lastX, lastY, lastX, lastY);
  for (let run = start >> 4; 16 * run < end; run++) {
    const own = v128.load(RUN_BOXES + 16 * run);
    const west = i32x4.extract_lane(i32x4.min_s(own, before), 0);
    const south = i32x4.extract_lane(i32x4.min_s(own, before), 1);
    const east = i32x4.extract_lane(i32x4.max_s(own, before), 2);
    const north = i32x4.extract_lane(i32x4.max_s(own, before), 3);
    // A box that may hold a step the other way round the Earth is too wide for any level.
    const shift = shiftFor(west, south, east, north);
    store<i32>(NOTES + 16 * run, listAt(west, south, shift), LIST);
    store<i32>(NOTES + 16 * run, boxInCell(west, south, east, north, shift), BOX);
    if (16 * run + 16 < end) before = boxAround(run, 15);
  }
}

function keepLast(run: i32, fix: i32): void {
  lastRun = run;
  lastX = load<i32>(XS + 4 * fix);
  lastY = load<i32>(YS + 4 * fix);
}

function goToEndOf(run: i32, end: i32): void {
  if (lastRun === run) return;
  unpack(run, end - 1, end);
  keepLast(run, end - 1);
}

/** Notes the fences near the runs first..end, or near as many as there is room for, and says where it stopped. */
function findFences(first: i32, end: i32): i32 {
  let loaded = 0;
  for (let run = first; run < end; run++) loaded ^= load<i32>(max(0, load<i32>(NOTES + 16 * run, LIST)), BLOCK);
  let near = NEAR;
  let run = first;
  for (; run < end && near < NEAR + 4 * MOST_NEAR; run++) {
    const list = load<i32>(NOTES + 16 * run, LIST);
    if (list !== CROWDED) near = fencesMeeting(list, load<i32>(NOTES + 16 * run, BOX), near);
    store<usize>(NOTES + 16 * run, near, NEAR_END);
  }
  for (let at = NEAR; at < near; at += 4) loaded ^= load<i32>(load<usize>(at), FENCE_RASTER);
  store<i32>(SINK, loaded);
  return run;
}

function scanRun(run: i32, first: i32, end: i32, near: usize, isLinear: bool): void {
  const notes = NOTES + 16 * run;
  const all = (-1 << first) & ~(-1 << end);
  transitions = 0;
  overlaidEnd = OVERLAID;
  undecided = load<i32>(notes, LIST) === CROWDED ? all : 0;
  goToEndOf(run - 1, 16);
  unpack(run, first, end);
  store<i32>(XS - 4 + 4 * first, lastX);
  store<i32>(YS - 4 + 4 * first, lastY);
  keepLast(run, end - 1);
  for (; near < load<usize>(notes, NEAR_END); near += 4) meetFence(load<usize>(near), run, first, all, isLinear);
  for (let at = OVERLAID; at < overlaidEnd; at += 8) addJumps(load<i32>(at), load<i32>(at, 4), all);
  report(run, all);
}

/**
 * Scans the staged fixes start..end, or as many as there is room for, and says where it stopped. It goes in phases, since a
 * run's look-ups each wait for the last and most miss the cache, while those of many runs can be under way at once.
 */
export function scan(start: i32, end: i32, isLinear: bool): i32 {
  findings = 0;
  settled = 0;
  lastRun = (start >> 4) - 1;
  findLists(start, end);
  const endRun = findFences(start >> 4, (end + 15) >> 4);
  let run = start >> 4;
  for (let near = NEAR; run < endRun && findings + MOST_PER_RUN + 16 <= MOST_FINDINGS; run++) {
    const nearEnd = load<usize>(NOTES + 16 * run, NEAR_END);
    if (near === nearEnd && load<i32>(NOTES + 16 * run, LIST) !== CROWDED) settled++;
    else scanRun(run, max(0, start - 16 * run), min(16, end - 16 * run), near, isLinear);
    near = nearEnd;
  }
  goToEndOf(run - 1, min(16, end - 16 * (run - 1)));
  return min(end, 16 * run);
}

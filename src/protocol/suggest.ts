import { distance } from "fastest-levenshtein";

const MOST_LISTED = 20;

/** Up to a third of a word may be mistyped. A word that holds the other, as `latitude` does `lat`, is close too. */
function isClose(word: string, known: string, edits: number): boolean {
  const [shorter, longer] = word.length < known.length ? [word, known] : [known, word];
  const isSwapped = edits === 2 && [...word].sort().join() === [...known].sort().join();
  return edits <= Math.max(1, longer.length / 3) || isSwapped || (shorter.length >= 3 && longer.includes(shorter));
}

/** Names the known word that a mistyped one is close to, as a question. Nothing if there is none. */
export function didYouMean(given: string, known: readonly string[]): string | undefined {
  const word = given.slice(0, 64).toLowerCase();
  let [best, fewest]: [string | undefined, number] = [undefined, Infinity];
  for (const candidate of known) {
    const edits = distance(word, candidate.toLowerCase());
    if (edits < fewest && isClose(word, candidate.toLowerCase(), edits)) [best, fewest] = [candidate, edits];
  }
  return best === undefined ? undefined : `did you mean "${best}"?`;
}

/** The same, or else some of the known words. */
export function suggest(word: string, known: readonly string[]): string {
  return (
    didYouMean(word, known) ??
    `use one of ${known.slice(0, MOST_LISTED).join(", ")}${known.length > MOST_LISTED ? ", …" : ""}`
  );
}

/** All the known words under a heading, after any that is close. */
export function suggestAmong(word: string, known: readonly string[], heading: string): string {
  const [guess, list] = [didYouMean(word, known), known.join(", ")];
  return guess ? `${guess} ${heading}: ${list}` : `${heading.toLowerCase()}: ${list}`;
}

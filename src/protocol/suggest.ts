import { closest } from "fastest-levenshtein";

/** Names the known word that is nearest to a mistyped one. */
export function suggest(word: string, known: readonly string[]): string {
  const nearest = closest(
    word.slice(0, 64).toLowerCase(),
    known.map((candidate) => candidate.toLowerCase()),
  );
  return `did you mean "${known.find((candidate) => candidate.toLowerCase() === nearest)}"?`;
}

import type { Text } from "../files/text.js";

/** Ends a cell whose quote had to be closed for it. Unicode sets this character aside for such use. */
export const UNCLOSED_MARK = "\uffff";
export const UNCLOSED_QUOTE = 'a quote is opened and never closed; close it, and write a quote within a cell as ""';

/**
 * The same text, with each stray opening quote marked and closed at the end of its line, so that it cannot swallow
 * the rows after it. A cell may span lines only if its closing quote ends a cell, and comes within `mostCellLength`.
 */
export async function* withQuotesClosed(text: Text, delimiter: string, mostCellLength: number): Text {
  let held = "";
  let nextTryLength = 0;
  for await (const chunk of text) {
    held += chunk;
    if (held.length < nextTryLength) continue;
    const wholeLines = Math.max(held.lastIndexOf("\n"), held.lastIndexOf("\r")) + 1;
    const { closed, length } = closeQuotes(held.slice(0, wholeLines), delimiter, mostCellLength);
    held = held.slice(length);
    // Waiting for twice as much keeps the search for a distant quote linear.
    nextTryLength = 2 * held.length;
    if (closed !== "") yield closed;
  }
  if (held !== "") yield closeQuotes(held, delimiter, 0).closed;
}

/** Mends `text` up to a cell that is still open at its end, and no longer than `mostOpenLength`. */
function closeQuotes(text: string, delimiter: string, mostOpenLength: number): { closed: string; length: number } {
  let closed = "";
  let copied = 0;
  let lineEnd = -1;
  for (let open = text.indexOf('"'); open >= 0; open = text.indexOf('"', open + 1)) {
    if (!isAtCellEdge(text, open, -1, delimiter)) continue;
    if (lineEnd < open) lineEnd = endOfLine(text, open);
    const close = closingQuote(text, open);
    if (close >= 0 && (close < lineEnd || isAtCellEdge(text, close, 1, delimiter))) open = close;
    else if (close < 0 && text.length - open <= mostOpenLength)
      return { closed: closed + text.slice(copied, open), length: open };
    else {
      closed += `${text.slice(copied, lineEnd)}${UNCLOSED_MARK}"`;
      copied = open = lineEnd;
    }
  }
  return { closed: closed + text.slice(copied), length: text.length };
}

/** Whether only blanks lie between a quote and its cell's start (`step` -1) or end (1). */
function isAtCellEdge(text: string, quote: number, step: -1 | 1, delimiter: string): boolean {
  const isPadded = step === 1 || (delimiter !== " " && delimiter !== "\t");
  for (let at = quote + step; ; at += step) {
    const char = text[at];
    if (char === undefined || char === delimiter || char === "\n" || char === "\r") return true;
    if (!isPadded || (char !== " " && char !== "\t")) return false;
  }
}

function closingQuote(text: string, open: number): number {
  let at = text.indexOf('"', open + 1);
  while (at >= 0 && text[at + 1] === '"') at = text.indexOf('"', at + 2);
  return at;
}

function endOfLine(text: string, from: number): number {
  let at = from;
  while (at < text.length && text[at] !== "\n" && text[at] !== "\r") at++;
  return at;
}

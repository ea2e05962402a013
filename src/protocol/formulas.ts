// A spreadsheet would run a cell that begins like a formula, unless an apostrophe leads it.
// Text that already looks guarded gets one more, so that reading undoes exactly what writing did.
const LIKE_FORMULA = /^'*(\s*[=+\-@]|[\t\r])/;
const NEGATIVE_NUMBER = /^-\d+(\.\d+)?$/;

export function guardFormula(text: string): string {
  return LIKE_FORMULA.test(text) && !NEGATIVE_NUMBER.test(text) ? `'${text}` : text;
}

export function unguardFormula(cell: string): string {
  return cell[0] === "'" && LIKE_FORMULA.test(cell) ? cell.slice(1) : cell;
}

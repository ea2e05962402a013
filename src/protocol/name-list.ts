/** Names, of which one that ends in `*` stands for all that begin as it does. */
export class NameList {
  readonly patterns: readonly string[];
  readonly exact: ReadonlySet<string>;
  readonly prefixes: readonly string[];

  constructor(patterns: readonly string[]) {
    this.patterns = patterns;
    this.exact = new Set(patterns.filter((pattern) => !pattern.endsWith("*")));
    this.prefixes = patterns.filter((pattern) => pattern.endsWith("*")).map((pattern) => pattern.slice(0, -1));
  }

  has(name: string): boolean {
    return this.exact.has(name) || this.prefixes.some((prefix) => name.startsWith(prefix));
  }
}

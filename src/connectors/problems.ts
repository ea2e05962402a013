import { messageOf } from "../protocol/errors.js";
import type { Logger } from "../protocol/logger.js";

/** What stands in the way of each part of a connector or a node. A problem is logged once, however often it recurs. */
export class Problems {
  private readonly byPart = new Map<string, string>();
  private readonly logger: Logger;
  private readonly message: string;

  constructor(logger: Logger, message: string) {
    this.logger = logger;
    this.message = message;
  }

  of(part: string): string | undefined {
    return this.byPart.get(part);
  }

  get first(): string | undefined {
    return this.byPart.values().next().value;
  }

  note(part: string, error: unknown): string {
    const problem = messageOf(error);
    if (![...this.byPart.values()].includes(problem)) this.logger.error({ part, problem }, this.message);
    this.byPart.set(part, problem);
    return problem;
  }

  clear(part: string): void {
    this.byPart.delete(part);
  }
}

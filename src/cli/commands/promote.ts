import type { Command } from "commander";
import { type ServerFlags, withExamples, withServerFlags } from "../flags.js";
import { withDatabase } from "../remote.js";
import { say } from "../terminal.js";

export function addPromote(program: Command): void {
  const command = program.command("promote").description("make a replica the primary; stop the old primary first");
  withExamples(withServerFlags(command), "promote --url http://replica:7420").action(async (flags: ServerFlags) => {
    const { term } = await withDatabase(flags, (db) => db.promote());
    say(`${flags.url} is the primary, in term ${term}.`);
  });
}

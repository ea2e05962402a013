import { text } from "node:stream/consumers";
import { Argument, type Command, Option } from "commander";
import type { Database } from "../../protocol/database.js";
import { badRequest } from "../../protocol/errors.js";
import { isoTime } from "../../protocol/time.js";
import { csvLine } from "../../server/formats/formats.js";
import { type ServerFlags, withExamples, withServerFlags } from "../flags.js";
import { printResult } from "../output.js";
import { download, withDatabase } from "../remote.js";
import { print, say } from "../terminal.js";

interface ListFlags extends ServerFlags {
  format?: "table" | "csv" | "json";
}

const listFormat = (): Option =>
  new Option("--format <format>", "how to print it (default: a table on a terminal, else csv)").choices([
    "table",
    "csv",
    "json",
  ]);

/** `first` are the columns that there always are. Any other field that some row has follows them. */
function printRows(rows: object[], first: string[], { format }: ListFlags): Promise<void> {
  if (format === "json") return print(`${JSON.stringify(rows)}\n`);
  const fields = [...new Set([...first, ...rows.flatMap((row) => Object.keys(row))])];
  const cell = (row: object, field: string): string | number | boolean => {
    const value = (row as Record<string, string | number | object>)[field] ?? "";
    if (typeof value === "number" && (field === "start" || field === "end")) return isoTime(value);
    return typeof value === "object" ? JSON.stringify(value) : value;
  };
  return printResult(format, async function* () {
    yield csvLine(fields);
    for (const row of rows) yield csvLine(fields.map((field) => cell(row, field)));
  });
}

function lister(name: string, description: string, first: string[], list: (db: Database) => Promise<object[]>) {
  return (program: Command): void => {
    withExamples(withServerFlags(program.command(name).description(description)).addOption(listFormat()), name).action(
      async (flags: ListFlags) => printRows(await withDatabase(flags, list), first, flags),
    );
  };
}

export const addFleets = lister(
  "fleets",
  "list a server's fleets",
  ["name", "objects", "fixes", "start", "end"],
  (db) => db.listFleets(),
);
export const addLayers = lister("layers", "list its layers", ["name", "features", "versions"], (db) => db.listLayers());
export const addWatches = lister("watches", "list its watches", ["name", "fleet", "layer", "kept"], (db) =>
  db.listWatches(),
);
export const addSinks = lister(
  "sinks",
  "list its sinks, and how far each has got",
  ["name", "watch", "url", "state", "lag"],
  (db) => db.listSinks(),
);

function leavesOf(value: unknown, path: string): { key: string; value: unknown }[] {
  if (typeof value !== "object" || value === null) return [{ key: path, value }];
  return Object.entries(value).flatMap(([key, member]) => leavesOf(member, path ? `${path}.${key}` : key));
}

export function addStatus(program: Command): void {
  const command = program.command("status").description("show a server's memory, and the state of its links");
  withExamples(withServerFlags(command).addOption(listFormat()), "status").action(async (flags: ListFlags) => {
    const status = await text(download(flags, "/v1/status", "application/json"));
    await (flags.format === "json" ? print(status) : printRows(leavesOf(JSON.parse(status), ""), [], flags));
  });
}

/** What each kind is named by, and how it goes. */
const removals: Record<string, [names: string[], remove: (db: Database, name: string, id: string) => Promise<void>]> = {
  fleet: [["FLEET"], (db, name) => db.deleteFleet(name)],
  layer: [["LAYER"], (db, name) => db.deleteLayer(name)],
  watch: [["WATCH"], (db, name) => db.deleteWatch(name)],
  sink: [["SINK"], (db, name) => db.deleteSink(name)],
  object: [["FLEET", "ID"], (db, fleet, id) => db.deleteObject(fleet, id)],
  feature: [["LAYER", "ID"], (db, layer, id) => db.deleteFeature(layer, id)],
};

export function addDelete(program: Command): void {
  const command = program
    .command("delete")
    .description("remove something from a server, for good")
    .addArgument(new Argument("<kind>").choices(Object.keys(removals)))
    .argument("<name>", "its name; for an object its fleet, and for a feature its layer")
    .argument("[id]", "the object or the feature");
  withExamples(withServerFlags(command), "delete watch arrivals", "delete object vans van-7");
  command.action(async (kind: string, name: string, id: string | undefined, flags: ServerFlags) => {
    const [names, remove] = removals[kind];
    if ((id === undefined) !== (names.length === 1))
      throw badRequest(`write: wakeline delete ${kind} ${names.join(" ")}`);
    await withDatabase(flags, (db) => remove(db, name, id as string));
    say(`Deleted the ${kind} ${id ?? name}.`);
  });
}

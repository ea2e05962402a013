import { readFileSync } from "node:fs";
import { type Command, InvalidArgumentError, Option } from "commander";
import { dateOrders } from "../ingest/tables/dates.js";
import { badRequest, messageOf } from "../protocol/errors.js";
import { speedUnits } from "../protocol/speeds.js";
import { timeUnits, toDurationMs, toEpochMs } from "../protocol/time.js";

/** A flag that can also be given as a variable: --max-memory as WAKELINE_MAX_MEMORY. */
export function setting(flags: string, description: string): Option {
  return asSetting(new Option(flags, description));
}

export function asSetting(option: Option): Option {
  return option.env(`WAKELINE_${option.name().toUpperCase().replaceAll("-", "_")}`);
}

/**
 * Commander takes a switch as on whenever its variable is set, even to "false". And Kubernetes sets NAME_PORT to
 * tcp://ADDRESS:PORT for each Service, so one that is called wakeline gives a variable that is not meant for us.
 */
export function dropUnmeantVariables(command: Command): void {
  for (const option of command.options) {
    const value = (option.envVar && process.env[option.envVar]) ?? "";
    const isOff = option.isBoolean() && /^(0|false|no|off)$/i.test(value);
    const isServiceLink = option.envVar?.endsWith("_PORT") && /^(tcp|udp|sctp):\/\//.test(value);
    if (option.envVar && (value === "" || isOff || isServiceLink)) delete process.env[option.envVar];
  }
}

/** Where a server listens. */
export function listeningOptions(): Record<"host" | "port" | "tlsCert", Option> {
  return {
    host: setting("--host <address>", "the address to listen on").default("127.0.0.1"),
    port: setting("--port <port>", "the port; 0 takes any that is free")
      .default(7420)
      .argParser(wholeNumber(0, 65_535)),
    tlsCert: setting("--tls-cert <file>", "serve HTTPS with this PEM certificate"),
  };
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (!/^\d+$/.test(text) || Number(text) < least || Number(text) > most)
      throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
    return Number(text);
  };
}

export function duration(text: string): number {
  const ms = toDurationMs(text);
  if (Number.isNaN(ms)) throw new InvalidArgumentError("Give milliseconds, or text such as 90s, 1h30m or 7d.");
  return ms;
}

export function time(text: string): number {
  const ms = toEpochMs(text);
  if (Number.isNaN(ms))
    throw new InvalidArgumentError("Give ISO 8601, such as 2026-01-31T12:00:00Z, or an epoch number.");
  return ms;
}

/** A time that stays as typed, until the unit of epoch numbers is at hand. */
export function timeText(text: string): string {
  if (!/^now\b/.test(text)) time(text);
  return text;
}

export function mapStyleOption(): Option {
  return setting(
    "--map-style <url>",
    "a MapLibre style or PMTiles for the console's streets, once a user asks for them (default: OpenFreeMap)",
  ).argParser(webAddress);
}

export function webAddress(text: string): string {
  if (!/^https?:\/\//.test(text) || !URL.canParse(text))
    throw new InvalidArgumentError("Give an http or https address.");
  return text;
}

export function metres(text: string): number {
  if (!/^\d+(\.\d+)?$/.test(text)) throw new InvalidArgumentError("Give a number of metres.");
  return Number(text);
}

/** For flags that may be repeated, or hold a list with commas. */
export function list(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(/[\s,]+/).filter((item) => item !== "")];
}

/** As `list`, but only commas separate, since an id may have spaces in it. */
export function idList(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(",").flatMap((id) => id.trim() || [])];
}

export function readNamedFile(flag: string, path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw badRequest(`cannot read ${flag}: ${messageOf(error)}`);
  }
}

export function optionalFile(flag: string, path: string | undefined): Buffer | undefined {
  return path === undefined ? undefined : readNamedFile(flag, path);
}

/** The line in a file, if one is named, and else what was given outright. */
export function secretOf(fileFlag: string, path: string | undefined, given: string | undefined): string | undefined {
  return (
    optionalFile(fileFlag, path)
      ?.toString()
      .replace(/\r?\n$/, "") ?? given
  );
}

export interface ServerFlags {
  url: string;
  token?: string;
}

export function withServerFlags(command: Command): Command {
  return command
    .addOption(setting("--url <url>", "the server").default("http://127.0.0.1:7420"))
    .addOption(setting("--token <token>", "a token that the server accepts"));
}

/** For files and for records from a broker alike. */
export function readingOptions(): Option[] {
  return [
    new Option("--timezone <zone>", "the zone of times that name none, such as America/Chicago (default: UTC)"),
    new Option("--date-order <order>", "whether 01/02/2026 is day-first or month-first").choices(dateOrders),
    new Option("--speed-unit <unit>", "the unit of speeds whose column or cell states none (default: m/s)").choices(
      speedUnits,
    ),
    new Option(
      "--records <path>",
      "the list in a JSON document, such as data.points; or a sheet, or a GeoPackage's table",
    ),
  ];
}

export function withReadingFlags(command: Command): Command {
  command
    .option("--columns <map>", "which column fills which field, by name or position: id:MMSI,t:BaseDateTime; id:@row")
    .addOption(
      new Option("--time-unit <unit>", "the unit of epoch numbers, where their size would mislead").choices(timeUnits),
    );
  for (const option of readingOptions()) command.addOption(option);
  return command.option("--encoding <name>", "the code page of text that is not Unicode, such as windows-1251");
}

export function withExamples(command: Command, ...lines: string[]): Command {
  return command.addHelpText("after", `\nExample:\n${lines.map((line) => `  wakeline ${line}`).join("\n")}`);
}

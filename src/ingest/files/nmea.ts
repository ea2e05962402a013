import { DefaultPacketFactory, type Packet, parseGenericPacket } from "nmea-simple";
import { badRequest } from "../../protocol/errors.js";
import { DAY_MS } from "../../protocol/time.js";
import type { FixCollector } from "../collector.js";
import type { JsonObject } from "../leaves.js";
import { noTrack } from "../results.js";
import { notRead } from "./formats.js";
import type { Text } from "./text.js";
import { linesOf } from "./text-dialects.js";

const SENTENCE = /\$[A-OQ-Z][A-Z](RMC|GGA|ZDA),[^*$]*(\*[\da-f]{2})?/i;
/** How many instants may wait for the first sentence that has a date. */
const MOST_UNDATED = 100_000;
/** Some receivers send no checksum, so a wrong one is told apart here. */
const packets = new DefaultPacketFactory(true);

/** What the sentences of one instant say. */
interface Instant {
  line: number;
  clockMs: number;
  dayMs?: number;
  fix?: JsonObject;
  props?: JsonObject;
}

function clockMsOf(field: string): number {
  const [, hours, minutes, seconds] = /^(\d\d)(\d\d)(\d\d(?:\.\d+)?)$/.exec(field) ?? [];
  return Math.round(((+hours * 60 + +minutes) * 60 + +seconds) * 1000);
}

const dayOf = (time: Date): number => Math.floor(time.getTime() / DAY_MS) * DAY_MS;

/** The library reads an empty field as 0, so `fields` say which there are. */
function take(instant: Instant, packet: Packet, fields: string[]): void {
  const unlessEmpty = (at: number, value: unknown): unknown => (fields[at] ? value : undefined);
  if (packet.sentenceId === "ZDA" && fields[4]) instant.dayMs = Date.UTC(+fields[4], +fields[3] - 1, +fields[2]);
  if (packet.sentenceId === "RMC" && packet.status === "valid" && fields[3] && fields[5]) {
    if (fields[9]) instant.dayMs = dayOf(packet.datetime);
    const motion = { speed: unlessEmpty(7, packet.speedKnots), heading: unlessEmpty(8, packet.trackTrue) };
    instant.fix = { lon: packet.longitude, lat: packet.latitude, ...motion };
  }
  if (packet.sentenceId === "GGA" && packet.fixType !== "none" && fields[2] && fields[4]) {
    instant.fix ??= { lon: packet.longitude, lat: packet.latitude };
    const [satellites, hdop] = [unlessEmpty(7, packet.satellitesInView), unlessEmpty(8, packet.horizontalDilution)];
    instant.props = { altitude: unlessEmpty(9, packet.altitudeMeters), satellites, hdop };
  }
}

/** Reads a receiver's log, pausing after each chunk. `onFix` gets speeds in knots. */
export async function* readNmea(
  text: Text,
  collector: FixCollector,
  onFix: (fix: JsonObject) => void,
): AsyncGenerator<void> {
  let waiting: Instant[] = [];
  let knownMs: number | undefined;
  let [line, fixes, hasAis] = [0, 0, false];
  const flush = (): void => {
    const last = waiting.at(-1);
    if (last?.dayMs !== undefined) knownMs = last.dayMs + last.clockMs;
    if (knownMs === undefined && waiting.length < MOST_UNDATED) return;
    if (knownMs === undefined) throw undated();
    for (const { line: own, clockMs, fix, props } of waiting.filter((instant) => instant.fix)) {
      // The day on which this time of day is nearest to the last that is known.
      const timeMs: number = clockMs + Math.round((knownMs - clockMs) / DAY_MS) * DAY_MS;
      collector.position = own;
      onFix({ ...fix, t: new Date(timeMs), props });
      fixes++;
      knownMs = timeMs;
    }
    waiting = [];
  };
  collector.positionKind = "line";
  for await (const lines of linesOf(text)) {
    for (const one of lines) {
      collector.position = ++line;
      hasAis ||= /![A-Z]{2}VD[MO],/.test(one);
      const [sentence, , checksum] = SENTENCE.exec(one) ?? [];
      if (!sentence) continue;
      const fields = sentence.replace(/\*.*/, "").split(",");
      const packet = parsed(sentence);
      const clockMs = clockMsOf(fields[1]);
      if (!packet || (checksum ? !packet.chxOk : fields.length < 10))
        collector.reject("bad_record", "the sentence is cut short, or its checksum is wrong");
      else if (!Number.isNaN(clockMs)) {
        if (waiting.at(-1)?.clockMs !== clockMs) {
          flush();
          waiting.push({ line, clockMs });
        }
        take(waiting[waiting.length - 1], packet, fields);
      }
    }
    yield;
  }
  flush();
  if (waiting.some(({ fix }) => fix)) throw undated();
  if (fixes === 0 && hasAis) throw notRead("raw AIS (!AIVDM)", "decode it to JSON with gpsdecode");
  if (fixes === 0) throw noTrack("the NMEA log has no valid RMC or GGA sentence, so it holds no position");
}

function parsed(sentence: string): Packet | undefined {
  try {
    return parseGenericPacket(sentence.includes("*") ? sentence : `${sentence}*00`, packets) as Packet;
  } catch {
    return undefined;
  }
}

function undated(): Error {
  return badRequest("the NMEA log has times of day but no date; it needs an RMC or a ZDA sentence");
}

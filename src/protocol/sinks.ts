import * as z from "zod";
import { atMost, strict } from "./validate.js";
import { name } from "./values.js";

/** Those that a webhook's own signature and framing need. */
const OWN_HEADERS = /^(webhook-(id|timestamp|signature)|content-length|transfer-encoding|connection|upgrade|expect)$/i;
const MOST_HEADERS = 64;
const MOST_TEXT_LENGTH = 8192;

export const isMqttUrl = (url: string): boolean => /^mqtts?:/i.test(url);

/** The topic in the path of an MQTT sink's URL, with its placeholders. Throws at a broken percent escape. */
export function topicPatternOf(url: string): string {
  return decodeURIComponent(new URL(url).pathname.slice(1));
}

export function hasBrokenLogin({ username, password }: URL): boolean {
  try {
    for (const part of [username, password]) decodeURIComponent(part);
    return false;
  } catch {
    return true;
  }
}

function urlProblemOf(text: string): string | undefined {
  try {
    const url = new URL(text);
    if (!/^(http|mqtt)s?:$/.test(url.protocol) || url.hostname === "") throw new TypeError();
    if (hasBrokenLogin(url)) return "the login in url has a broken percent escape; write % as %25";
    if (!isMqttUrl(text)) return undefined;
    const topic = topicPatternOf(text);
    if (topic === "" || /[+#\p{Cc}]/u.test(topic) || /[?#]/.test(text))
      return "url needs a topic without wildcards as its path, as in mqtt://broker/events/{id}";
    return /[{}]/.test(topic.replace(/\{(watch|id|type)\}/g, ""))
      ? "the topic in url may have only the placeholders {watch}, {id} and {type}"
      : undefined;
  } catch {
    return "url is no http, https, mqtt or mqtts address";
  }
}

const shape = {
  watch: name,
  url: z.string().max(MOST_TEXT_LENGTH),
  secret: z.string().max(MOST_TEXT_LENGTH).optional(),
  headers: z.record(z.string(), z.string()).optional(),
  after: z.string().max(MOST_TEXT_LENGTH).optional(),
  maxEvents: atMost(z.int().positive(), "eventsPerDelivery", "ask for fewer").default(100),
};

/** No message repeats a value, since any of them may be a secret. */
function problemOf({ url, secret, headers = {} }: SinkDefinition): string | undefined {
  const pairs = Object.entries(headers);
  if (isMqttUrl(url) && (secret !== undefined || pairs.length > 0))
    return "secret and headers are for webhooks; give a broker's user and password in the url";
  if (
    secret !== undefined &&
    !/^whsec_(?=.{4})([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}(==)?|[A-Za-z0-9+/]{3}=?)?$/.test(secret)
  )
    return "secret must be whsec_ and then random bytes in base64";
  if (pairs.length > MOST_HEADERS) return `headers has more than ${MOST_HEADERS} members`;
  for (const [header, value] of pairs) {
    if (!/^[\w!#$%&'*+.^`|~-]{1,256}$/.test(header))
      return "a name in headers has a character that HTTP does not allow";
    if (OWN_HEADERS.test(header)) return `the header ${header} is set by the server; drop it`;
    if (value.length > MOST_TEXT_LENGTH || /[^\t -~]/.test(value))
      return `the header ${header} must be one line of at most ${MOST_TEXT_LENGTH} ASCII characters`;
  }
  return urlProblemOf(url);
}

export const sinkSchema = strict(shape).superRefine((sink, context) => {
  const message = problemOf(sink);
  if (message) context.addIssue({ code: "custom", message });
});

export type SinkInput = z.input<typeof sinkSchema>;
export type SinkDefinition = z.output<z.ZodObject<typeof shape>>;

export interface SinkInfo {
  name: string;
  watch: string;
  /** Without a user or a password. */
  url: string;
  maxEvents: number;
  /** Whether it has a secret. */
  signed: boolean;
  /** Those of its headers. */
  headerNames: string[];
  /** All events up to here have been delivered. */
  cursor: string;
  /** How many events wait. */
  lag: number;
  state: "idle" | "delivering" | "retrying";
  /** Why the last try failed; absent if it did not. */
  lastError?: string;
}

/** A URL as it may be shown or logged. */
export function withoutLogin(url: string): string {
  const { username, password, protocol, host, pathname, search } = new URL(url);
  if (!username && !password) return url;
  return `${protocol}//${host}${pathname.replace(/%7B(watch|id|type)%7D/g, "{$1}")}${search}`;
}

// Where sinks may connect to. Whoever makes a sink would otherwise have the server call its cloud's metadata service.
import { BlockList, isIP } from "node:net";
import { show } from "../protocol/errors.js";

const familyOf = (address: string): "ipv4" | "ipv6" => (isIP(address) === 6 ? "ipv6" : "ipv4");
const DEFAULT_PORTS: Record<string, number> = { "http:": 80, "https:": 443, "mqtt:": 1883, "mqtts:": 8883 };

function rangeOf(...subnets: string[]): BlockList {
  const range = new BlockList();
  for (const [address, bits] of subnets.map((subnet) => subnet.split("/")))
    range.addSubnet(address, Number(bits ?? (isIP(address) === 6 ? 128 : 32)), familyOf(address));
  return range;
}

/** With IPv4's as NAT64 writes them, and the IPv6 address of one cloud's metadata service. A mapped IPv4 address counts as itself. */
const LINK_LOCAL = rangeOf("169.254.0.0/16", "fe80::/10", "64:ff9b::a9fe:0/112", "fd00:ec2::254");

export interface Endpoint {
  /** A name in lower case, or an address without brackets. */
  host: string;
  port: number;
}

export function endpointOf(url: string): Endpoint {
  const { protocol, hostname, port } = new URL(url);
  // Only for the web's own schemes are hosts such as 0x7f.1 brought into their usual form.
  const host = (URL.canParse(`http://${hostname}`) ? new URL(`http://${hostname}`).hostname : hostname).toLowerCase();
  return { host: host.replace(/^\[|\]$/g, ""), port: Number(port) || DEFAULT_PORTS[protocol] };
}

/** A member of --sink-allow: a name, `*.` and a domain, an address, or a range of them; all but a range may have a port. */
function ruleOf(text: string): { name?: string; range?: BlockList; port?: number } | undefined {
  const [, host = text, port] = /^(\[.*\]|[^:]*):(\d{1,5})$/.exec(text) ?? [];
  const [address, bits, ...more] = host.replace(/^\[|\]$/g, "").split("/");
  const common = { port: port === undefined ? undefined : Number(port) };
  if (!isIP(address))
    return /^(\*\.)?[\w-]+(\.[\w-]+)*$/.test(host) ? { ...common, name: host.toLowerCase() } : undefined;
  const isRange = bits === undefined || (/^\d+$/.test(bits) && Number(bits) <= (isIP(address) === 6 ? 128 : 32));
  return isRange && more.length === 0
    ? { ...common, range: rangeOf(bits ? `${address}/${bits}` : address) }
    : undefined;
}

export const isSinkRule = (text: string): boolean => ruleOf(text) !== undefined;

/**
 * Why a sink may not connect to an endpoint, if it may not. `address` is what its name resolved to. Without one, a name
 * is given the benefit of the doubt.
 */
export function refusalOf(
  { host, port }: Endpoint,
  allowed: readonly string[] | undefined,
  address: string | undefined = isIP(host) ? host : undefined,
): string | undefined {
  const isIn = (range: BlockList): boolean =>
    address !== undefined && range.check(address.replace(/%.*/, ""), familyOf(address));
  if (isIn(LINK_LOCAL)) return `${show(host)} is a link-local address, which no sink may use`;
  const own = host.replace(/\.$/, "");
  const isAllowed = (text: string): boolean => {
    const { name, range, port: wanted = port } = ruleOf(text) ?? {};
    if (wanted !== port) return false;
    if (range) return address === undefined || isIn(range);
    return name?.startsWith("*.") ? !isIP(host) && own.endsWith(name.slice(1)) : own === name;
  };
  return !allowed || allowed.some(isAllowed) ? undefined : `${show(host)}, port ${port}, is not in --sink-allow`;
}

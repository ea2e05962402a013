import type { Command } from "commander";
import type { MqttOptions } from "../connectors/mqtt/source.js";
import { isFilter } from "../connectors/mqtt/topics.js";
import type { RecordOptions } from "../connectors/records/decoder.js";
import { badRequest, show } from "../protocol/errors.js";
import { hasBrokenLogin } from "../protocol/sinks.js";
import { validate } from "../protocol/validate.js";
import { name } from "../protocol/values.js";
import { zoneNamed } from "../protocol/zones.js";
import { idList, optionalFile, secretOf, setting } from "./flags.js";

export interface MqttFlags extends Omit<RecordOptions, "schemaRegistry"> {
  mqtt?: string;
  mqttTopic?: string[];
  mqttClientId?: string;
  mqttUsername?: string;
  mqttPassword?: string;
  mqttPasswordFile?: string;
  mqttCa?: string;
  mqttCert?: string;
  mqttKey?: string;
  kafkaSchemaRegistry?: string;
}

export function withMqttFlags(command: Command): Command {
  const options = [
    setting("--mqtt <url>", "a broker to read fixes from, as mqtt://host or mqtts://host"),
    setting("--mqtt-topic <filter=fleet>", "a filter of topics, and its fleet; may be repeated").argParser(idList),
    setting("--mqtt-client-id <id>", "the name of the session (default: one that the database keeps)"),
    setting("--mqtt-username <name>", "the user at the broker"),
    setting("--mqtt-password <password>", "its password; better given by the variable or a file"),
    setting("--mqtt-password-file <file>", "a file that holds the password"),
    setting("--mqtt-ca <file>", "the authority that signed the broker's certificate"),
    setting("--mqtt-cert <file>", "a client certificate, with --mqtt-key"),
    setting("--mqtt-key <file>", "its private key"),
  ];
  return options.reduce((extended, option) => extended.addOption(option), command);
}

export function mqttOptionsOf(flags: MqttFlags): MqttOptions | undefined {
  const { mqtt: url, mqttTopic = [], columns, dateOrder, timezone, speedUnit, records } = flags;
  if (url === undefined && mqttTopic.length === 0) return undefined;
  if (url === undefined) throw badRequest("--mqtt-topic needs the broker; add --mqtt URL");
  if (!/^mqtts?:\/\/./.test(url) || !URL.canParse(url))
    throw badRequest("--mqtt is no broker address; write mqtt://host:port or mqtts://host:port");
  if (hasBrokenLogin(new URL(url))) throw badRequest("the login in --mqtt has a broken percent escape; write % as %25");
  if (mqttTopic.length === 0) throw badRequest("--mqtt needs something to read; add --mqtt-topic FILTER=FLEET");
  const routes = mqttTopic.map((pair) => {
    const [, filter = "", fleet] = /^(.*)=(.*)$/s.exec(pair) ?? [];
    if (!isFilter(filter))
      throw badRequest(`--mqtt-topic ${show(pair)} is no filter and fleet; write it as gps/+=vans`);
    return { filter, fleet: validate(name, fleet, "the fleet of --mqtt-topic FILTER=FLEET") };
  });
  const tls = {
    ca: optionalFile("--mqtt-ca", flags.mqttCa),
    cert: optionalFile("--mqtt-cert", flags.mqttCert),
    key: optionalFile("--mqtt-key", flags.mqttKey),
  };
  if ((tls.ca || tls.cert) && !url.startsWith("mqtts:"))
    throw badRequest("--mqtt-ca and --mqtt-cert are for TLS; begin --mqtt with mqtts://");
  if (timezone !== undefined) zoneNamed(timezone);
  const password = secretOf("--mqtt-password-file", flags.mqttPasswordFile, flags.mqttPassword);
  const login = { username: flags.mqttUsername, password, clientId: flags.mqttClientId };
  return {
    url,
    routes,
    tls,
    ...login,
    columns,
    dateOrder,
    timezone,
    speedUnit,
    records,
    schemaRegistry: flags.kafkaSchemaRegistry,
  };
}

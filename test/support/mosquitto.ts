import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { connectAsync } from "mqtt";
import { expect, onTestFinished } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { eventually, temporaryDirectory } from "./harness.js";
import { mosquittoPath } from "./needs.js";

export const LOGIN = { username: "wakeline", password: "p@ss/word" };

function secured(directory, acl) {
  const [cert, key, passwords, rules] = ["cert", "key", "passwords", "acl"].map((name) => join(directory, name));
  const request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1".split(
    " ",
  );
  execFileSync("openssl", [...request, "-keyout", key, "-out", cert], { stdio: "ignore" });
  execFileSync("mosquitto_passwd", ["-c", "-b", passwords, LOGIN.username, LOGIN.password]);
  writeFileSync(rules, `user ${LOGIN.username}\n${acl}\n`);
  return [`certfile ${cert}`, `keyfile ${key}`, `password_file ${passwords}`, `acl_file ${rules}`];
}

/** A real broker that keeps its sessions. With `acl`, it wants TLS and `LOGIN`, and allows that user those topics. */
export async function mosquitto({ acl } = {}) {
  const [directory, port] = [temporaryDirectory(), await freePort()];
  const settings = [
    `user ${userInfo().username}`,
    "persistence true",
    `persistence_location ${directory}/`,
    "max_queued_messages 100000",
    `listener ${port} 127.0.0.1`,
    ...(acl ? secured(directory, acl) : ["allow_anonymous true"]),
  ];
  writeFileSync(join(directory, "conf"), `${settings.join("\n")}\n`);
  let child = null;
  const broker = {
    port,
    ca: join(directory, "cert"),
    url: `${acl ? "mqtts" : "mqtt"}://127.0.0.1:${port}`,
    async start() {
      let log = "";
      child = spawn(mosquittoPath(), ["-c", join(directory, "conf")], { stdio: ["ignore", "ignore", "pipe"] });
      child.stderr.on("data", (text) => {
        log += text;
      });
      await eventually(() => expect(log).toContain("running"));
    },
    stop: () => child.exitCode === null && child.signalCode === null && child.kill() && once(child, "exit"),
    async client(options) {
      const client = await connectAsync(broker.url, {
        ...(acl && { ...LOGIN, rejectUnauthorized: false }),
        reconnectPeriod: 100,
        ...options,
      });
      client.on("error", () => {});
      onTestFinished(() => client.endAsync(true));
      return client;
    },
    /** Each message is a topic, a payload, and perhaps options. */
    async publish(messages) {
      const client = await broker.client();
      const text = (payload) => (typeof payload === "string" ? payload : JSON.stringify(payload));
      await Promise.all(
        messages.map(([topic, payload, more]) => client.publishAsync(topic, text(payload), { qos: 1, ...more })),
      );
      await client.endAsync();
    },
    /** The list to which a lasting session adds what it gets. */
    async listen(filter) {
      const [client, heard] = [await broker.client({ clientId: "listener", clean: false }), []];
      client.on("message", (topic, payload) => heard.push({ topic, ...JSON.parse(payload) }));
      await client.subscribeAsync(filter, { qos: 1 });
      return heard;
    },
  };
  await broker.start();
  onTestFinished(() => broker.stop());
  return broker;
}

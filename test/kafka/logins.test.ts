import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { afterAll, describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { faultOf } from "../../src/connectors/kafka/faults.js";
import { eventually, temporaryFile } from "../support/harness.js";
import { reaches, readingServer, shuttle, useBroker } from "../support/kafka.js";
import { lacks } from "../support/needs.js";

describe.skipIf(lacks("java", "openssl"))("logins to Kafka", () => {
  const secrets = mkdtempSync(join(tmpdir(), "wakeline-test-"));
  const [cert, key, store] = ["cert.pem", "key.pem", "store.pem"].map((name) => join(secrets, name));
  let secureAddress = "";
  afterAll(() => rmSync(secrets, { recursive: true }));
  const kafka = useBroker(async () => {
    execFileSync(
      "openssl",
      [
        ..."req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost".split(" "),
        "-keyout",
        key,
        "-out",
        cert,
      ],
      { stdio: "ignore" },
    );
    writeFileSync(store, readFileSync(key, "utf8") + readFileSync(cert, "utf8"));
    secureAddress = `localhost:${await freePort()}`;
    const login = (mechanism) => `listener.name.sasl_ssl.${mechanism}.sasl.jaas.config`;
    const settings = {
      "ssl.keystore.type": "PEM",
      "ssl.keystore.location": store,
      "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
      [login("oauthbearer")]:
        'org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";',
      [login("plain")]: 'org.apache.kafka.common.security.plain.PlainLoginModule required user_app="right-password";',
      [login("scram-sha-512")]: "org.apache.kafka.common.security.scram.ScramLoginModule required;",
    };
    return {
      listeners: [`SASL_SSL://${secureAddress}`],
      settings,
      formatArguments: ["--add-scram", "SCRAM-SHA-512=[name=app,password=right-password]"],
    };
  });

  const reading = (...args) => readingServer(kafka, ...args);

  test("TLS with PLAIN and SCRAM works, and a wrong password or address gives one clear message", async () => {
    const topic = await kafka.topic();
    await kafka.send(topic, shuttle(0, 1));
    const secure = (mechanism, more, env) =>
      reading(
        topic,
        ["--ephemeral", "--kafka-ca", cert, "--kafka-sasl", mechanism, "--kafka-username", "app", ...more],
        { address: secureAddress, env },
      );
    for (const server of [
      await secure("plain", [], { WAKELINE_KAFKA_PASSWORD: "right-password" }),
      await secure("SCRAM-SHA-512", ["--kafka-password-file", temporaryFile("password", "right-password\n")]),
    ]) {
      await reaches(server.db, 1);
      await server.kill("SIGTERM");
    }
    const refused = await secure("plain", ["--kafka-password", "wrong-password"]);
    const lost = await reading(topic, ["--ephemeral"], { address: `127.0.0.1:${await freePort()}` });
    for (const [server, problem] of [
      [refused, "refused the login"],
      [lost, "cannot reach Kafka"],
    ]) {
      await eventually(async () => expect((await server.status()).kafka.incidents.reconnect).toBeGreaterThan(1));
      expect(server.stderr.split("\n").filter((line) => line.includes('"error"'))).toEqual([
        expect.stringContaining(problem),
      ]);
      expect(server.stderr).not.toContain("wrong-password");
    }
  });

  test("OAUTHBEARER logs in with client credentials, and names a token endpoint that refuses", async () => {
    const [topic, forms] = [await kafka.topic(), []];
    await kafka.send(topic, shuttle(0, 1));
    const part = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
    const endpoint = createServer(async (request, response) => {
      forms.push(await text(request));
      if (request.headers.authorization !== `Basic ${btoa("app:right-secret")}`)
        return response.writeHead(401).end('{"error":"invalid_client"}');
      const iat = Math.floor(Date.now() / 1000) - 1;
      response.end(
        JSON.stringify({
          access_token: `${part({ alg: "none" })}.${part({ sub: "app", iat, exp: iat + 600 })}.`,
          expires_in: 600,
        }),
      );
    });
    await once(endpoint.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void endpoint.close());
    const flags = `--ephemeral --kafka-username app --kafka-oauth-scope kafka --kafka-oauth-url http://127.0.0.1:${endpoint.address().port}`;
    const withSecret = (secret) =>
      reading(topic, [...flags.split(" "), "--kafka-ca", cert, "--kafka-password", secret], { address: secureAddress });
    await reaches((await withSecret("right-secret")).db, 1);
    expect(forms).toEqual(["grant_type=client_credentials&scope=kafka"]);
    await (await withSecret("wrong-secret")).says({
      problem: expect.stringMatching(/invalid_client.*--kafka-oauth-url/),
    });
  });

  test("a host's name has no bearing on the advice", () => {
    const error = new Error("getaddrinfo ENOTFOUND kafka-ssl");
    const circumstances = { connection: {}, address: "kafka-ssl:9092", stage: "connecting", hasWorked: false };
    expect(faultOf(error, circumstances).message).toMatch(
      /^cannot reach .*; check --kafka, and that the broker is running$/,
    );
  });
});

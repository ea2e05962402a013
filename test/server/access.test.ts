import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { connect } from "../../src/client/index.js";
import {
  fix,
  rawSocket,
  served,
  serveProcess,
  square,
  temporaryDirectory,
  temporaryFile,
  wakeline,
} from "../support/harness.js";
import { lacks } from "../support/needs.js";
import { allFixes, FIXES, rawHttp } from "../support/requests.js";

describe("access", () => {
  test("each role may do only its own, and no token is ever logged", async () => {
    const tokens = temporaryFile("tokens", "# roles\nread:read-secret\ningest:ingest-secret\n");
    const server = await serveProcess(["--ephemeral", "--token-file", tokens], {
      env: { WAKELINE_TOKEN: "admin-secret" },
    });
    const statuses = async (token) => {
      const calls = [
        ["GET", "/readyz"],
        ["POST", FIXES, fix("a", 0, 1)],
        ["GET", "/metrics"],
        ["POST", "/v1/query", allFixes],
        ["POST", "/v1/layers/l/features", square],
      ];
      const answers = [];
      for (const [method, path, body] of calls)
        answers.push(
          (
            await fetch(server.url + path, {
              method,
              body: JSON.stringify(body),
              headers: { authorization: `Bearer ${token}` },
            })
          ).status,
        );
      return answers.join(" ");
    };
    expect(await statuses("wrong-secret")).toBe("200 401 401 401 401");
    expect(await statuses("ingest-secret")).toBe("200 200 403 403 403");
    expect(await statuses("read-secret")).toBe("200 403 200 200 403");
    expect(await statuses("admin-secret")).toBe("200 200 200 200 200");
    await expect(connect(server.url, { token: "wrong-secret" })).rejects.toMatchObject({ code: "unauthorized" });
    const reader = await connect(server.url, { token: "read-secret" });
    await expect(reader.deleteFleet("vans").finally(() => reader.close())).rejects.toMatchObject({ code: "forbidden" });
    expect(server.stderr).not.toContain("secret");
  });

  test("an address beyond loopback needs a token, or a flag that says so", async () => {
    expect(await wakeline(["serve", "--ephemeral", "--host", "0.0.0.0"])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("--allow-anonymous"),
    });
  });

  test("a page of another origin gets nowhere, unless it is listed", async () => {
    const { url, http } = await served({ allowOrigins: ["https://app.example.com"] });
    const host = url.slice("http://".length);
    for (const headers of [
      { origin: "https://evil.example" },
      { origin: "null" },
      { "sec-fetch-site": "cross-site" },
      { referer: "http://evil.example/page" },
      { host: "evil.example", origin: "http://evil.example" },
    ]) {
      for (const path of [FIXES, "/v1/fleets/vans/osmand?id=a&lat=1&lon=1"])
        expect(await rawHttp(url, path, headers)).toBe(403);
      await expect(rawSocket(url, { headers })).rejects.toThrow("403");
    }
    expect(await rawHttp(url, "/v1/fleets", { origin: `http://${host}` })).toBe(200);
    const listed = await http("GET", "/v1/fleets", undefined, { origin: "https://app.example.com" });
    expect([listed.body, listed.headers.get("access-control-allow-origin")]).toEqual([
      { rows: [] },
      "https://app.example.com",
    ]);
  });

  test.skipIf(lacks("openssl"))("it serves HTTPS and WSS", async () => {
    const [cert, key] = ["cert", "key"].map((name) => join(temporaryDirectory(), name));
    execFileSync(
      "openssl",
      [
        ..."req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1".split(" "),
        "-keyout",
        key,
        "-out",
        cert,
      ],
      { stdio: "ignore" },
    );
    const { url } = await served({ tls: { cert: readFileSync(cert), key: readFileSync(key) } });
    const env = { NODE_EXTRA_CA_CERTS: cert };
    expect(await wakeline(["simulate", "--url", url, "--steps", "1"], { env })).toMatchObject({ code: 0 });
    expect(
      await wakeline(["query", "--url", url, JSON.stringify({ ...allFixes, count: true })], { env }),
    ).toMatchObject({ stdout: "rows\n100\n" });
  });
});

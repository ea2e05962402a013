// The check on its own. Nothing here opens a connection.
import { expect, test } from "vitest";
import { fillTopic, routeOf } from "../../src/connectors/mqtt/topics.js";
import { endpointOf, isSinkRule, refusalOf } from "../../src/engine/sink-hosts.js";

test.each([
  "http://169.254.0.1/",
  "http://2851995649/",
  "mqtt://0xa9fe0001/events",
  "https://[fe80::1]/",
  "http://[::ffff:169.254.0.1]/",
  "http://[64:ff9b::a9fe:1]/",
])("%s is link-local, whatever --sink-allow says", (url) => {
  for (const allowed of [undefined, ["0.0.0.0/0", "::/0"]])
    expect(refusalOf(endpointOf(url), allowed)).toContain("link-local");
});

test("a name is judged by the address that it resolves to", () => {
  const endpoint = endpointOf("https://hooks.example.com/");
  const isRefused = (address) => refusalOf(endpoint, ["hooks.example.com"], address) !== undefined;
  expect([undefined, "192.0.2.1", "169.254.0.1", "fe80::1%eth0"].map(isRefused)).toEqual([false, false, true, true]);
});

test.each([
  ["example.com", "https://EXAMPLE.com./x", undefined, true],
  ["example.com", "https://notexample.com/", undefined, false],
  ["*.example.com", "https://a.b.example.com/", undefined, true],
  ["*.example.com", "https://a.example.com.test/", undefined, false],
  ["example.com:443", "https://example.com/", undefined, true],
  ["example.com:443", "mqtt://example.com/t", undefined, false],
  ["10.0.0.0/8", "http://10.1.2.3/", undefined, true],
  ["10.0.0.0/8", "http://inside.test/", "10.1.2.3", true],
  ["10.0.0.0/8", "http://inside.test/", "192.0.2.1", false],
  ["[::1]:80", "http://[::1]/", undefined, true],
  ["2001:db8::/32", "http://[::1]/", undefined, false],
])("--sink-allow %s and %s at %s", (rule, url, address, isAllowed) => {
  expect(refusalOf(endpointOf(url), [rule], address) === undefined).toBe(isAllowed);
});

test("a rule that would match nothing is refused", () => {
  expect(["http://example.com", "10.0.0.0/33", "a.*.com", ""].filter(isSinkRule)).toEqual([]);
});

test("an id stays one level of a topic", () => {
  const values = { watch: "w", type: "enter", id: "$a/b+#%\0{type}ü" };
  expect(fillTopic("{id}/{type}", values)).toBe("%24a%2Fb%2B%23%25%00{type}ü/enter");
});

test("a topic goes to the fleet of its first filter, with the level of the last +", () => {
  const routes = ["a/+/gps/+", "$share/g/a/+/#", "b"].map((filter, i) => ({ filter, fleet: `f${i}` }));
  expect(["a/1/gps/2", "a/1/gps/2/3", "a/1", "b", "b/1"].map((topic) => routeOf(routes, topic))).toEqual([
    { fleet: "f0", id: "2" },
    { fleet: "f1", id: "1" },
    { fleet: "f1", id: "1" },
    { fleet: "f2" },
    undefined,
  ]);
});

import { once } from "node:events";
import { request } from "node:http";
import { fix } from "./harness.js";

export const FIXES = "/v1/fleets/vans/fixes";
export const allFixes = { type: "fixes", fleet: "vans" };
export const many = (count) =>
  Array.from({ length: count }, (_, i) =>
    fix(`v${i % 100}`, Math.floor(i / 100), Math.floor(i / 100) % 2 ? 9.5 : 10.5),
  );

/** `fetch` will not send a Host or a length of the caller's choosing. */
export async function rawHttp(url, path, headers) {
  const [response] = await once(
    request(url + path, { method: path === FIXES ? "POST" : "GET", headers })
      .on("error", () => {})
      .end(),
    "response",
  );
  return response.destroy().statusCode;
}

import { SignJWT } from "jose";

export const SECRET = "a secret of at least thirty-two bytes";

export function tokenFor(
  wakeline,
  { key = new TextEncoder().encode(SECRET), header = { alg: "HS256" }, ...claims } = {},
) {
  return new SignJWT({ wakeline, exp: Math.floor(Date.now() / 1000) + 600, ...claims })
    .setProtectedHeader(header)
    .sign(key);
}

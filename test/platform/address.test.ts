import { expect, test } from "vitest";
import { parseAddress } from "../../src/platform/address.js";
import { formatAddress } from "../../src/platform/network.js";

test.each(["127.0.0.1:7420", "0.0.0.0:0", "broker_1.internal:65535", "[::1]:7420", "[fe80::1%eth0]:1"])(
  "%s is read and written back",
  (text) => {
    expect(formatAddress(parseAddress(` ${text}\n`))).toBe(text);
  },
);

test.each([
  ["localhost", "has no port"],
  ["[::1]", "has no port"],
  [":7420", "has no host"],
  ["a:65536", "needs a port"],
  ["a:-1", "needs a port"],
  ["a:", "needs a port"],
  ["http://a:1", "is a URL"],
  ["::1:7420", "outside brackets"],
  ["[a]:1", "no IPv6 address"],
  ["a b:1", "malformed host"],
  ["10.1:1", "malformed host"],
  ["256.0.0.1:1", "malformed host"],
  ["a\u009b\u001b:1", '"a\\u009b\\u001b:1"'],
])("%j is refused with %j", (text, words) => {
  const refusal = expect.objectContaining({ code: "INVALID_SETTING", reason: expect.stringContaining(words) });
  expect(() => parseAddress(text)).toThrow(refusal);
});

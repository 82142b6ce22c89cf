import { readFileSync } from "node:fs";
import { status } from "@grpc/grpc-js";
import { expect, test } from "vitest";
import { statusOf } from "../../src/api/grpc/failures.js";
import { type ErrorCode, errorCodes, isUncertain, TidemarkError } from "../../src/platform/errors.js";
import { errorFromWire, errorToWire } from "../../src/proto/error-messages.js";
import { ErrorCode as wireCodes } from "../../src/proto/generated/tidemark/v1/ErrorCode.js";
import { errorMessage } from "../../src/proto/public-api.js";

const codes = Object.keys(errorCodes) as ErrorCode[];

test("errors.proto has exactly the codes of errorCodes", () => {
  expect(Object.keys(wireCodes).sort()).toEqual(["UNSPECIFIED", ...codes].map((code) => `ERROR_CODE_${code}`).sort());
});

test("docs/errors.md has one row for each code, with its kind and its gRPC status", () => {
  const page = readFileSync(new URL("../../docs/errors.md", import.meta.url), "utf8");
  const rows = [...page.matchAll(/^\| `(\w+)` \| ([^|]+) \| (\w+) \| [^|]+ \| [^|]+ \|$/gm)].map((row) => row.slice(1));
  const expected = codes.map((code) => [
    code,
    Object.keys(errorCodes[code]).join(", ") || "final",
    status[statusOf(code)],
  ]);
  expect(rows.sort()).toEqual(expected.sort());
});

test("no uncertain outcome has the status that proxies take as leave to send again", () => {
  expect(codes.filter((code) => isUncertain(code) && statusOf(code) === status.UNAVAILABLE)).toEqual([]);
});

test("every error survives the wire", () => {
  for (const code of codes) {
    const error = new TidemarkError(code, "Why.", { leader: 0, leaderEpoch: 1, startOffset: 0, endOffset: 2 ** 50 });
    expect(errorFromWire(errorMessage.deserialize(errorMessage.serialize(errorToWire(error))))).toEqual(error);
  }
});

test("a code from a later release promises nothing", () => {
  const unknownCode = Buffer.from([0x08, 0x7f]);
  expect(errorFromWire(errorMessage.deserialize(unknownCode)).code).toBe("INTERNAL");
});

import { expect, test } from "vitest";
import { keyOf } from "../../src/cli/key-field.js";

const key = (json: string, field = "id") => keyOf({ number: 7, bytes: Buffer.from(json) }, field);

test.each([
  ['{"id": "caf\\u00e9"}', "id", "café"],
  ['{"id": ""}', "id", ""],
  ['{"id": false}', "id", "false"],
  ['{"id": 9007199254740993}', "id", "9007199254740993"],
  ['{"note": "a \\"5\\" \\\\", "n": [1, -2e3], "id": -1.50}', "id", "-1.50"],
  ['{"user": {"id": 18446744073709551615}, "id": 1}', "user.id", "18446744073709551615"],
  ['{"user.id": "flat", "user": {"id": "nested"}}', "user.id", "flat"],
])("in %s the key %s is %j", (json, field, expected) => {
  expect(key(json, field)).toBe(expected);
});

test.each([
  ["id,name", "id", "Line 7 is not JSON"],
  ["[1]", "0", "Line 7 is not a JSON object"],
  ['{"ID": 1, "name": "a"}', "id", 'Line 7 has no field "id" for --key-field. It has: ID, name.'],
  ["{}", "constructor", 'Line 7 has no field "constructor"'],
  ['{"id": null}', "id", 'Line 7 has null in "id"'],
  ['{"id": {}}', "id", 'Line 7 has an object in "id"'],
])("%s has no key %s", (json, field, problem) => {
  expect(() => key(json, field)).toThrow(problem);
});

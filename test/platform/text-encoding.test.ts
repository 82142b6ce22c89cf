import { expect, test } from "vitest";
import { decodeText, detectEncoding, encodingNamed, strictDecoder } from "../../src/platform/text-encoding.js";

const utf16le = (text: string) => Buffer.from(text, "utf16le");
const utf16be = (text: string) => utf16le(text).swap16();

test.each([
  ["UTF-8", Buffer.from("név: 𝄞\nb: 2")],
  ["UTF-8 with a mark and CRLF", Buffer.from("\ufeffnév: 𝄞\r\nb: 2")],
  ["lone CRs", Buffer.from("név: 𝄞\rb: 2")],
  ["UTF-16LE with a mark", utf16le("\ufeffnév: 𝄞\r\nb: 2")],
  ["UTF-16BE with a mark", utf16be("\ufeffnév: 𝄞\nb: 2")],
  ["UTF-16LE without one", utf16le("név: 𝄞\nb: 2")],
  ["UTF-16BE without one", utf16be("név: 𝄞\nb: 2")],
])("a file in %s reads as the same text", (_, bytes) => {
  expect(decodeText(bytes, "a.yaml")).toBe("név: 𝄞\nb: 2");
});

test.each(["天气很好，我们上山。\n", "Привет\nмир\n"])(
  "unmarked UTF-16 without Latin letters is recognised: %j",
  (text) => {
    expect(detectEncoding(utf16le(text)).encoding).toBe("utf-16le");
    expect(detectEncoding(utf16be(text)).encoding).toBe("utf-16be");
  },
);

test.each([
  ["UTF-8", Buffer.from("first line café\nПривет – мир\nthird\n")],
  ["a code page", Buffer.from("first line caf\xe9\r\nsecond line\r\n", "latin1")],
])("a stray zero anywhere in %s does not make it UTF-16", (_, bytes) => {
  for (let at = 0; at <= bytes.length; at++) {
    if ((bytes[at] & 0xc0) === 0x80) continue; // Inside a character.
    const damaged = Buffer.concat([bytes.subarray(0, at), Buffer.alloc(1), bytes.subarray(at)]);
    expect(detectEncoding(damaged).encoding, `a zero at ${at}`).toBe("utf-8");
  }
});

test.each([
  ["a code page", Buffer.from("a: 1\r\nb: 2\r\nc: caf\xe9\r\n", "latin1"), "line 3, is not UTF-8"],
  ["a zero byte", Buffer.from("first: 1\nsecond: \0\n"), "line 2, is not UTF-8"],
  ["half a surrogate pair", utf16le("\ufeffa\n\ud834b"), "line 2, is not UTF-16LE"],
])("%s is refused with its line", (_, bytes, problem) => {
  expect(() => decodeText(bytes, "a.yaml")).toThrow(`INVALID_SETTING: a.yaml, ${problem}`);
});

test("windows-1252 is not read as Latin-1", () => {
  expect(strictDecoder("windows-1252")(Buffer.from([0x80, 0x93, 0xe9]))).toBe("€“é");
});

test("a decoder forgets the bytes that it refused", () => {
  const decode = strictDecoder("shift_jis");
  expect(decode(Buffer.from([0x82]))).toBeUndefined();
  expect(decode(Buffer.from([0x82, 0xa0]))).toBe("あ");
});

test("labels become standard names", () => {
  const labels = ["CP1252", "utf8", "utf16be", "UTF-16", "klingon"];
  expect(labels.map(encodingNamed)).toEqual(["windows-1252", "utf-8", "utf-16be", "utf-16le", undefined]);
});

import fc from "fast-check";
import { expect, test } from "vitest";
import { type LineOptions, LineReader } from "../../src/cli/line-reader.js";

const plain: LineOptions = { raw: false, encoding: undefined, maxLineBytes: 10_000 };

function linesOf(chunks: Buffer[], options: Partial<LineOptions> = {}) {
  const reader = new LineReader({ ...plain, ...options });
  return [...chunks.flatMap((chunk) => [...reader.read(chunk)]), ...reader.end()];
}

function textsOf(chunks: Buffer[], options?: Partial<LineOptions>) {
  return linesOf(chunks, options).map(({ number, bytes }) => [number, bytes.toString()]);
}

function cut(bytes: Buffer, size: number): Buffer[] {
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) => bytes.subarray(i * size, (i + 1) * size));
}

function utf32le(text: string): Buffer {
  return Buffer.from(Uint32Array.from([...text], (character) => character.codePointAt(0) ?? 0).buffer);
}

const encoders: Record<string, (text: string) => Buffer> = {
  "UTF-8": (text) => Buffer.from(text),
  "UTF-8 with a mark": (text) => Buffer.from(`\ufeff${text}`),
  "UTF-16LE": (text) => Buffer.from(text, "utf16le"),
  "UTF-16BE": (text) => Buffer.from(text, "utf16le").swap16(),
  "UTF-16LE with a mark": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  "UTF-16BE with a mark": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  "UTF-32LE with a mark": (text) => utf32le(`\ufeff${text}`),
  "UTF-32BE with a mark": (text) => utf32le(`\ufeff${text}`).swap32(),
};

test.each(Object.entries(encoders))("%s gives the same lines for any line break and any chunk size", (_, encode) => {
  // In UTF-16, 上 and ഊ contain the bytes of LF and CR.
  const lines = ["first é", "", "上 ഊ 𝄞 ", " \t", "last"];
  for (const lineBreak of ["\n", "\r\n", "\r"]) {
    for (const ending of ["", lineBreak]) {
      for (const size of [1, 2, 3, 5, 7, 1000]) {
        expect(textsOf(cut(encode(lines.join(lineBreak) + ending), size))).toEqual([
          [1, "first é"],
          [3, "上 ഊ 𝄞 "],
          [5, "last"],
        ]);
      }
    }
  }
});

test("a line comes out as soon as its break arrives", () => {
  const reader = new LineReader(plain);
  const read = (text: string) => [...reader.read(Buffer.from(text))].map(({ bytes }) => bytes.toString());
  expect([read("a\n"), read("b"), read("c\r"), read("\nd\n")]).toEqual([["a"], [], ["bc"], ["d"]]);
  expect(reader.blankLines).toBe(0);
});

test("empty input, and a mark alone, have no lines", () => {
  expect(linesOf([])).toEqual([]);
  expect(linesOf([Buffer.from("\ufeff")])).toEqual([]);
});

test("the marks of joined files are dropped", () => {
  expect(textsOf([Buffer.from("\ufeffa\n\ufeffb\n")])).toEqual([
    [1, "a"],
    [2, "b"],
  ]);
});

test("a code page is refused with its line and the flags, and read once it is named", () => {
  const bytes = Buffer.from("plain\r\n\r\n5 \x80 caf\xe9\r\n", "latin1");
  expect(() => linesOf([bytes])).toThrow(/INVALID_INPUT: Line 3 is not valid UTF-8.*--encoding.*--raw/);
  expect(textsOf([bytes], { encoding: "windows-1252" })).toEqual([
    [1, "plain"],
    [3, "5 € café"],
  ]);
});

test("a mark overrides the encoding that was named", () => {
  expect(textsOf([Buffer.from("\ufeffé\n")], { encoding: "windows-1252" })).toEqual([[1, "é"]]);
});

test("zeros are refused unless the encoding was named", () => {
  const bytes = Buffer.from("some text\nand a \0 byte\n");
  expect(() => linesOf([bytes])).toThrow("Line 2 contains a zero byte");
  expect(textsOf([bytes], { encoding: "utf-8" })[1]).toEqual([2, "and a \0 byte"]);
});

test("UTF-16 that ends in half a character is refused", () => {
  expect(() => linesOf([Buffer.from("\ufeffa\nb", "utf16le").subarray(0, -1)])).toThrow("Line 2 is not valid UTF-16LE");
});

test("a line without an end is refused before it fills memory", () => {
  const reader = new LineReader({ ...plain, maxLineBytes: 100 });
  expect([...reader.read(Buffer.from(`a\n${"x".repeat(100)}`))]).toHaveLength(1);
  expect(() => [...reader.read(Buffer.from("x"))]).toThrow(/Line 2 does not fit.*max\.message\.bytes of 100/);
});

test("raw lines, joined again, are the input", () => {
  const bytes = fc.array(fc.constantFrom(0, 0x0a, 0x0d, 0x20, 0x61, 0xfe, 0xff), { maxLength: 60 });
  fc.assert(
    fc.property(bytes, fc.integer({ min: 1, max: 9 }), (values, size) => {
      const lines = linesOf(cut(Buffer.from(values), size), { raw: true });
      const ended = values.length === 0 || values.at(-1) === 0x0a ? values : [...values, 0x0a];
      expect(lines.flatMap((line) => [...line.bytes, 0x0a])).toEqual(ended);
    }),
    { seed: 1, numRuns: 300 },
  );
});

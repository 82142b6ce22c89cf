import { Field } from "./field.js";
import { MalformedMessage } from "./reader.js";
import { totalBytes } from "./writer.js";

// The protocol's types, from which messages are declared.

export { array, list, struct } from "./structures.js";

const maxStringBytes = 32_767;
const maxMessageCharacters = 2000;

function integer(kind: "int8" | "int16" | "int32" | "int64"): Field<number> {
  return Field.of<number>({
    kind,
    read: (reader) => reader[kind](),
    write: (writer, value) => writer[kind](value),
    zero: () => 0,
  });
}

export const int8 = integer("int8");
export const int16 = integer("int16");
export const int32 = integer("int32");
/** Rounded beyond the safe integers, which no offset, timestamp or producer id of ours reaches. */
export const int64 = integer("int64");

export const boolean = Field.of<boolean>({
  kind: "boolean",
  read: (reader) => reader.int8() !== 0,
  write: (writer, value) => writer.int8(value ? 1 : 0),
  zero: () => false,
});

/** The id that stands for none. */
export const zeroUuid = "0".repeat(32);

/** As 32 hex digits, which is the form of our topic ids. */
export const uuid = Field.of<string>({
  kind: "uuid",
  read: (reader) => reader.text(16, "hex"),
  write: (writer, value) => writer.text(value, 16, "hex"),
  zero: () => zeroUuid,
});

function text(shorten: (value: string) => string): Field<string> {
  return Field.of<string>({
    kind: "string",
    read(reader) {
      const length = reader.length(2);
      if (length < 0) return null;
      if (length > maxStringBytes) throw new MalformedMessage(`a string of ${length} bytes is over ${maxStringBytes}`);
      const value = reader.text(length, "utf8");
      // Each bad byte becomes a character of three, and the string must still fit when it is sent back.
      if (length * 3 > maxStringBytes && Buffer.byteLength(value) > maxStringBytes) {
        throw new MalformedMessage("a string is not UTF-8");
      }
      return value;
    },
    write(writer, given) {
      const value = shorten(given);
      const length = Buffer.byteLength(value);
      if (length > maxStringBytes) throw new RangeError(`A string of ${length} bytes is over ${maxStringBytes}.`);
      writer.length(length, 2);
      writer.text(value, length, "utf8");
    },
    writeNull: (writer) => writer.length(-1, 2),
    zero: () => "",
  });
}

export const string = text((value) => value);

/** Opaque bytes. They are read as a copy, so that keeping them does not keep the frame. */
export const bytes = Field.of<Buffer>({
  kind: "bytes",
  read(reader) {
    const length = reader.length(4);
    return length < 0 ? null : Buffer.from(reader.view(length));
  },
  write(writer, value) {
    writer.length(value.length, 4);
    writer.raw(value);
  },
  writeNull: (writer) => writer.length(-1, 4),
  zero: () => Buffer.alloc(0),
});

/** Record batches, end to end, and never copied. They are read as one view of the frame, or none if there are none. */
export const records = Field.of<readonly Buffer[]>({
  kind: "records",
  read(reader) {
    const length = reader.length(4);
    if (length < 0) return null;
    return length === 0 ? [] : [reader.view(length)];
  },
  write(writer, buffers) {
    writer.length(totalBytes(buffers), 4);
    for (const buffer of buffers) writer.raw(buffer);
  },
  writeNull: (writer) => writer.length(-1, 4),
  zero: () => [],
});

// Fields that most responses have.

export const errorCode = int16.or(0);
/** Cut short if it is long, since it may quote what the client sent. */
export const errorMessage = text((value) => value.slice(0, maxMessageCharacters))
  .nullable()
  .or(null);
export const throttleTimeMs = int32.or(0);
/** The default says that they were not worked out. */
export const authorizedOperations = int32.or(-(2 ** 31));

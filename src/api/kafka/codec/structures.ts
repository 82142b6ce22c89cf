import { type AnyField, type Decoded, type Encodable, Field, type Fields } from "./field.js";
import { MalformedMessage, type Reader } from "./reader.js";
import { totalBytes, Writer } from "./writer.js";

type Values = Record<string, unknown>;
type Member = readonly [name: string, field: AnyField];

export function array<Out, In>(element: Field<Out, In, boolean>): Field<readonly Out[], readonly In[]> {
  return Field.of<readonly Out[], readonly In[]>({
    kind: "array",
    element,
    read(reader) {
      const count = reader.length(4);
      if (count < 0) return null;
      reader.expectElements(count);
      const values: Out[] = [];
      while (values.length < count) values.push(readField(element, reader) as Out);
      return values;
    },
    write(writer, values) {
      writer.length(values.length, 4);
      for (const value of values) writeField(element, writer, value);
    },
    writeNull: (writer) => writer.length(-1, 4),
    zero: () => [],
  });
}

/** Fields travel in the order in which they are declared. Tagged ones must be declared in the order of their tags. */
export function struct<const F extends Fields>(fields: F): Field<Decoded<F>, Encodable<F>> {
  const members: Member[] = Object.entries(fields);
  const plain = members.filter(([, field]) => field.traits.tag === undefined);
  const tagged = members.filter(([, field]) => field.traits.tag !== undefined);
  return Field.of<Decoded<F>, Encodable<F>>({
    kind: "struct",
    fields,
    read: (reader) => readStruct(members, reader) as Decoded<F>,
    write(writer, values: Values) {
      for (const [name, field] of plain) if (field.isIn(writer.version)) writeField(field, writer, values[name]);
      if (writer.flexible) writeTags(tagged, writer, values);
    },
    zero: () => Object.fromEntries(members.map(([name, field]) => [name, field.fallback])) as Decoded<F> & Encodable<F>,
  });
}

/** An array of structures. */
export function list<const F extends Fields>(fields: F): Field<readonly Decoded<F>[], readonly Encodable<F>[]> {
  return array(struct(fields));
}

function readField(field: AnyField, reader: Reader): unknown {
  const value = field.codec.read(reader);
  if (value === null && reader.version < field.traits.nullableSince) throw new MalformedMessage("it may not be null");
  return value;
}

function writeField(field: AnyField, writer: Writer, given: unknown): void {
  const { codec, traits } = field;
  const value = given === undefined ? field.fallback : given;
  if (value !== null) codec.write(writer, value);
  else if (codec.writeNull !== undefined && writer.version >= traits.nullableSince) codec.writeNull(writer);
  else codec.write(writer, codec.zero());
}

function readStruct(members: readonly Member[], reader: Reader): Values {
  const values: Values = {};
  for (const [name, field] of members) {
    const present = field.traits.tag === undefined && field.isIn(reader.version);
    values[name] = present ? readMember(name, field, reader) : field.fallback;
  }
  if (reader.flexible) readTags(members, reader, values);
  return values;
}

function readMember(name: string, field: AnyField, reader: Reader): unknown {
  try {
    return readField(field, reader);
  } catch (error) {
    if (error instanceof MalformedMessage) error.path.unshift(name);
    throw error;
  }
}

/** Skips the tags that it does not know, as the protocol asks. */
export function readTags(members: readonly Member[], reader: Reader, values: Values): void {
  const count = reader.unsignedVarint();
  reader.expectElements(count);
  for (let index = 0; index < count; index++) {
    const tag = reader.unsignedVarint();
    const member = members.find(([, field]) => field.traits.tag === tag && field.isIn(reader.version));
    reader.within(reader.unsignedVarint(), () => {
      if (member !== undefined) values[member[0]] = readMember(...member, reader);
    });
  }
}

function writeTags(tagged: readonly Member[], writer: Writer, values: Values): void {
  const given = tagged.filter(([name, field]) => values[name] !== undefined && field.isIn(writer.version));
  writer.unsignedVarint(given.length);
  for (const [name, field] of given) {
    const inner = new Writer(writer);
    writeField(field, inner, values[name]);
    const parts = inner.finish();
    writer.unsignedVarint(field.traits.tag ?? 0);
    writer.unsignedVarint(totalBytes(parts));
    for (const part of parts) writer.raw(part);
  }
}

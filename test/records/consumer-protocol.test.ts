import fc from "fast-check";
import kafkajs from "kafkajs";
import { expect, test } from "vitest";
import {
  decodeAssignment,
  decodeSubscription,
  encodeAssignment,
  encodeSubscription,
} from "../../src/records/consumer-protocol.js";

const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;
const hex = (text: string): Buffer => Buffer.from(text.replaceAll(" ", ""), "hex");
const owned = [1, 2].map((partition) => ({ topic: "t", partition }));
const full = { topics: ["t"], userData: Buffer.from([9]), owned, generation: 7, rack: "r" };

const fields = ["00000001 0001 74 00000001 09", "00000001 0001 74 00000002 00000001 00000002", "00000007", "0001 72"];
const absent = [{ owned: [], generation: -1, rack: null }, { generation: -1, rack: null }, { rack: null }, {}];

test.each([0, 1, 2, 3])("version %i of a subscription has the fields of Kafka's schema", (version) => {
  const bytes = hex(`000${version}${fields.slice(0, version + 1).join("")}`);
  expect(encodeSubscription(full, version)).toEqual(bytes);
  expect(decodeSubscription(bytes)).toEqual({ ...full, ...absent[version], version });
});

test("what a later version appends is ignored", () => {
  const later = (bytes: Buffer): Buffer => Buffer.concat([bytes, hex("ff00ff")]);
  expect(decodeSubscription(later(encodeSubscription(full, 9)))).toEqual({ ...full, version: 9 });
  expect(decodeAssignment(later(encodeAssignment({ partitions: owned }, 9)))?.partitions).toEqual(owned);
});

test("kafkajs and this codec read each other, whatever version kafkajs claims", () => {
  expect(MemberMetadata.decode(encodeSubscription(full))?.topics).toEqual(["t"]);
  expect(MemberAssignment.decode(encodeAssignment({ partitions: owned }))?.assignment).toEqual({ t: [1, 2] });
  const theirs = { version: 1, userData: Buffer.alloc(0) };
  expect(decodeSubscription(MemberMetadata.encode({ ...theirs, topics: ["t"] }))).toMatchObject({
    topics: ["t"],
    owned: [],
  });
  expect(decodeAssignment(MemberAssignment.encode({ ...theirs, assignment: { t: [1, 2] } }))?.partitions).toEqual(
    owned,
  );
});

test("no bytes assign nothing, and subscribe to nothing", () => {
  expect(decodeAssignment(Buffer.alloc(0))?.partitions).toEqual([]);
  expect(decodeSubscription(Buffer.alloc(0))).toBeUndefined();
});

test.each(["ffff 00000000", "0000 7fffffff", "0000 fffffffe", "0000 00000001 ffff", "0000 00000001 0005 74"])(
  "%s is neither",
  (text) => {
    expect([decodeSubscription(hex(text)), decodeAssignment(hex(text))]).toEqual([undefined, undefined]);
  },
);

test("damaged bytes never make a decoder throw", () => {
  const whole = [encodeSubscription(full), encodeAssignment({ partitions: owned })];
  fc.assert(
    fc.property(fc.constantFrom(...whole), fc.nat(60), fc.nat(60), fc.nat(255), (original, length, at, byte) => {
      const bytes = Buffer.from(original.subarray(0, length));
      bytes[at] = byte;
      expect(() => [decodeSubscription(bytes), decodeAssignment(bytes)]).not.toThrow();
    }),
    { numRuns: 3000 },
  );
});

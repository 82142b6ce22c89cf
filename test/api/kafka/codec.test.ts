import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { decodeRequest, decodeResponse, encodeRequest, encodeResponse } from "../../../src/api/kafka/codec/api.js";
import { MalformedMessage } from "../../../src/api/kafka/codec/reader.js";
import { Inbox } from "../../../src/api/kafka/inbox.js";
import { apiVersions, metadata } from "../../../src/api/kafka/messages/cluster.js";
import { joinGroup } from "../../../src/api/kafka/messages/groups.js";
import { fetch, produce } from "../../../src/api/kafka/messages/records.js";
import { anyEdits, applyEdits } from "../../records/batches.js";
import { only, produceOf } from "./harness.js";
import { anyValue, everyVersion, fuzzing } from "./messages.js";

const hex = (text: string): Buffer => Buffer.from(text.replaceAll(" ", ""), "hex");
const headerOf = (version: number) => ({ version, correlationId: 7, clientId: "c" });

function messageIn(frame: readonly Buffer[]): Buffer {
  const bytes = Buffer.concat(frame);
  expect(bytes.readInt32BE(0)).toBe(bytes.length - 4);
  return bytes.subarray(4);
}

/** Buffers as text, which `toEqual` compares far faster. */
function plain(value: unknown): unknown {
  return JSON.stringify(value, (_, part) => (part?.type === "Buffer" ? Buffer.from(part.data).toString("hex") : part));
}

describe.each([...new Set(everyVersion.map(({ api }) => api))])("$name", (api) => {
  const versions = everyVersion.filter((each) => each.api === api).map(({ version }) => version);

  test("requests and responses come back as they were written, in every version", () => {
    for (const version of versions) {
      const property = fc.property(
        anyValue(api.request, version),
        anyValue(api.response, version),
        (request, response) => {
          const decoded = decodeRequest(api, messageIn(encodeRequest(api, headerOf(version), request)));
          expect(decoded.header).toEqual(headerOf(version));
          expect(plain(decoded.body)).toBe(plain(request));
          const { body } = decodeResponse(api, version, messageIn(encodeResponse(api, headerOf(version), response)));
          expect(plain(body)).toBe(plain(response));
        },
      );
      fc.assert(property, fuzzing(15));
    }
  });

  test("a request that is cut short is malformed, and a damaged one is that or can be written again", () => {
    for (const version of versions) {
      const property = fc.property(anyValue(api.request, version), fc.nat(), anyEdits, (request, cut, edits) => {
        const message = messageIn(encodeRequest(api, headerOf(version), request));
        expect(() => decodeRequest(api, message.subarray(0, cut % message.length))).toThrow(MalformedMessage);
        try {
          encodeRequest(api, headerOf(version), decodeRequest(api, applyEdits(message, edits, 8)).body);
        } catch (error) {
          if (!(error instanceof MalformedMessage)) throw error;
        }
      });
      fc.assert(property, fuzzing(40));
    }
  });
});

test("a flexible ApiVersions response has a header without tags, and other responses have them", () => {
  const apiKeys = [{ apiKey: 3, minVersion: 0, maxVersion: 12 }];
  expect(messageIn(encodeResponse(apiVersions, headerOf(3), { apiKeys }))).toEqual(
    hex("00000007 0000 02 0003 0000 000c 00 00000000 00"),
  );
  expect(messageIn(encodeResponse(produce, headerOf(9), { topics: [] }))).toEqual(hex("00000007 00 01 00000000 00"));
});

test("unknown tagged fields are skipped, in the header and in the body", () => {
  const message = hex("0012 0003 00000007 0001 63  01 05 02 abcd  0261 0262  02 00 01 ff 7f 00");
  expect(decodeRequest(apiVersions, message).body).toEqual({ clientSoftwareName: "a", clientSoftwareVersion: "b" });
});

test.each([
  ["7fffffff", "topics: 2147483647 elements cannot fit in the 0 bytes that remain"],
  ["fffffffe", "topics: a length is -2"],
  ["00000001 ffff", "topics.name: it may not be null"],
  ["00000001 0005 61", "topics.name: it needs 5 bytes and only 1 remain"],
  [`00000001 7000 ${"ff".repeat(0x7000)}`, "topics.name: a string is not UTF-8"],
  [`00000003 ${"0000".repeat(3)}`, "topics: the message holds more than 2 elements"],
])("bad lengths are refused by the field's name (%#)", (body, detail) => {
  const decode = () => decodeRequest(metadata, hex(`0003 0001 00000007 ffff ${body}`), 2);
  expect(decode).toThrow(expect.objectContaining({ detail }));
});

test("records pass through without a copy, and the bytes that a group keeps do not hold on to their frame", () => {
  const batch = Buffer.alloc(100_000, 1);
  const message = messageIn(encodeRequest(produce, headerOf(9), produceOf(batch)));
  expect(only(decodeRequest(produce, message).body).records?.[0]?.buffer).toBe(message.buffer);
  const fetched = { topics: [{ partitions: [{ partition: 0, records: [batch] }] }] };
  expect(encodeResponse(fetch, headerOf(13), fetched)).toContain(batch);

  const protocols = [{ name: "p", metadata: batch }];
  const request = { groupId: "g", sessionTimeoutMs: 1, memberId: "", protocolType: "consumer", protocols };
  const join = messageIn(encodeRequest(joinGroup, headerOf(5), request));
  expect(decodeRequest(joinGroup, join).body.protocols[0]?.metadata.buffer).not.toBe(join.buffer);
});

test("messages come out of the inbox whole, however the stream was cut", () => {
  const messages = fc.array(fc.uint8Array({ minLength: 1, maxLength: 40, size: "max" }), { minLength: 1 });
  const property = fc.property(messages, fc.infiniteStream(fc.integer({ min: 1, max: 60 })), (sent, cuts) => {
    const inbox = new Inbox();
    let stream = Buffer.concat(sent);
    for (const message of sent) {
      let taken = inbox.take(message.length);
      for (; taken === undefined; taken = inbox.take(message.length)) {
        const cut: number = cuts.next().value;
        inbox.push(stream.subarray(0, cut));
        stream = stream.subarray(cut);
      }
      expect(taken).toEqual(Buffer.from(message));
    }
    expect(inbox.isEmpty).toBe(true);
  });
  fc.assert(property, fuzzing(200));
});

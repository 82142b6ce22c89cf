import fc from "fast-check";
import { batchHeaderBytes, stampChecksum } from "../../src/records/batch.js";
import { BatchBuilder, type RecordInput } from "../../src/records/builder.js";
import { type Compression, compressions } from "../../src/records/compression.js";
import { fieldAt } from "../../src/records/layout.js";

export const limits = { maxBatchBytes: 1 << 20, maxDecompressedBytes: 1 << 20 };

export function batchOf(records: readonly RecordInput[], compression: Compression = "none"): Buffer {
  const builder = new BatchBuilder({ compression });
  for (const record of records) builder.add(record);
  return builder.build();
}

/** A copy with a change under a correct checksum, as a faulty encoder would send it. */
export function edited(batch: Buffer, change: (copy: Buffer) => unknown): Buffer {
  const copy = Buffer.from(batch);
  change(copy);
  stampChecksum(copy);
  return copy;
}

/** The header of `batch` over other record bytes. */
export function withBody(batch: Buffer, body: Uint8Array, compression: Compression = "none"): Buffer {
  return edited(Buffer.concat([batch.subarray(0, batchHeaderBytes), body]), (copy) => {
    copy.writeInt32BE(copy.length - fieldAt.leaderEpoch, fieldAt.length);
    copy.writeInt16BE(compressions.indexOf(compression), fieldAt.attributes);
  });
}

const field = fc.oneof(
  fc.constant(null),
  fc.string({ unit: "grapheme" }),
  fc.uint8Array({ maxLength: 100, size: "max" }),
  fc.nat(600).map((length) => "ab".repeat(length)),
);

export const anyRecords: fc.Arbitrary<RecordInput[]> = fc.array(
  fc.record({
    key: field,
    value: field,
    headers: fc.array(fc.record({ key: fc.string({ unit: "grapheme" }), value: field }), { maxLength: 2 }),
    timestampMs: fc.oneof(fc.nat(), fc.maxSafeNat()),
  }),
  { minLength: 1, maxLength: 5 },
);

export const anyEdits: fc.Arbitrary<[number, number][]> = fc.array(fc.tuple(fc.nat(), fc.nat(255)), {
  minLength: 1,
  maxLength: 3,
});

/** Overwrites bytes at or after `from`, in place. */
export function applyEdits(bytes: Buffer, edits: readonly [number, number][], from = 0): Buffer {
  for (const [position, value] of edits) bytes[from + (position % (bytes.length - from))] = value;
  return bytes;
}

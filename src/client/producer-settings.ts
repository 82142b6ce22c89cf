import type { Acks } from "../platform/broker-api.js";
import { type Compression, compressions } from "../records/compression.js";
import { checkOptionNames, flagOption, invalidOption, oneOfOption, wholeOption } from "./arguments.js";
import type { ProducerOptions } from "./options.js";

export type ProducerSettings = { readonly [Name in keyof ProducerOptions]-?: NonNullable<ProducerOptions[Name]> };

const KiB = 1024;

export function producerSettings(options: ProducerOptions, clientRequestTimeoutMs: number): ProducerSettings {
  checkOptionNames(options, [
    "acks",
    "idempotent",
    "compression",
    "lingerMs",
    "batchBytes",
    "bufferBytes",
    "maxBufferBytes",
    "deliveryTimeoutMs",
    "requestTimeoutMs",
  ]);
  const acks = oneOfOption<Acks>("acks", options.acks, "all", ["all", 1, 0]);
  const idempotent = flagOption("idempotent", options.idempotent, acks === "all");
  if (idempotent && acks !== "all") throw invalidOption("acks", acks, '"all" for an idempotent producer');

  const deliveryTimeoutMs = wholeOption("deliveryTimeoutMs", options.deliveryTimeoutMs, 30_000);
  const lingerMs = wholeOption("lingerMs", options.lingerMs, 0, 0);
  if (lingerMs >= deliveryTimeoutMs) {
    throw invalidOption("lingerMs", lingerMs, `less than deliveryTimeoutMs (${deliveryTimeoutMs})`);
  }

  const bufferBytes = wholeOption("bufferBytes", options.bufferBytes, 16 * KiB * KiB);
  const maxBufferBytes = wholeOption("maxBufferBytes", options.maxBufferBytes, 16 * Math.max(bufferBytes, KiB * KiB));
  if (maxBufferBytes < bufferBytes) {
    throw invalidOption("maxBufferBytes", maxBufferBytes, `at least bufferBytes (${bufferBytes})`);
  }

  return {
    acks,
    idempotent,
    deliveryTimeoutMs,
    lingerMs,
    bufferBytes,
    maxBufferBytes,
    compression: oneOfOption<Compression>("compression", options.compression, "none", compressions),
    batchBytes: wholeOption("batchBytes", options.batchBytes, 256 * KiB),
    requestTimeoutMs: wholeOption("requestTimeoutMs", options.requestTimeoutMs, clientRequestTimeoutMs),
  };
}

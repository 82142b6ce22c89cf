import type { Hello__Output } from "../proto/generated/tidemark/peer/v1/Hello.js";
import { type Codec, peerCodecs } from "./method.js";
import { LinkProblem } from "./problem.js";

export type Hello = Hello__Output;

export const helloCodec: Codec<Hello> = peerCodecs("link.proto")<Hello>("Hello");

/** The first bytes in each direction, ahead of any frame, so that a stranger is known at its first byte. */
export const magic: Buffer = Buffer.from("TMRK", "latin1");

export const protocolVersions = { minVersion: 1, maxVersion: 1 } as const;

/** The frame limit until the other end has proved to be a broker. */
export const maxHandshakeFrameBytes = 1024;

/** Names what was sent in place of `magic`. */
export function foreignProtocol(start: Buffer): LinkProblem {
  const text = start.toString("latin1", 0, 16);
  let what = `bytes ${start.toString("hex", 0, 8)}`;
  if (text.startsWith("PRI * HTTP/2")) what = "HTTP/2, as a gRPC client does";
  else if (/^(HTTP\/|(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|TRACE) )/.test(text)) what = "HTTP";
  else if ((start[0] === 0x15 || start[0] === 0x16) && start[1] === 0x03) what = "TLS";
  else if (start[0] === 0 && start[3] === 0x04 && start[4] === 0) what = "HTTP/2, as a gRPC port does";
  return new LinkProblem(
    "foreign-protocol",
    `the other end sent ${what}, not Tidemark's peer protocol; only brokers use the peer port, and --peers must name it`,
  );
}

export interface Expectation {
  readonly nodeId: number;
  /** Empty while this node has none. */
  readonly clusterId: string;
  isSender(nodeId: number): boolean;
}

/** Why the sender of `hello` must not be talked to, if it must not. Both ends log the words, so they take no side. */
export function helloProblem(hello: Hello, self: Expectation): LinkProblem | undefined {
  const { minVersion, maxVersion } = protocolVersions;
  if (Math.max(hello.minVersion, minVersion) > Math.min(hello.maxVersion, maxVersion)) {
    return new LinkProblem(
      "version",
      `node ${hello.sender} speaks peer protocol ${hello.minVersion} to ${hello.maxVersion} and node ${self.nodeId} ` +
        `speaks ${minVersion} to ${maxVersion}; upgrade the older one`,
    );
  }
  // Another cluster's terms, epochs and offsets would look valid here, and would overwrite ours.
  if (hello.clusterId !== "" && self.clusterId !== "" && hello.clusterId !== self.clusterId) {
    return new LinkProblem(
      "other-cluster",
      `node ${hello.sender} belongs to cluster ${JSON.stringify(hello.clusterId.slice(0, 64))} and node ` +
        `${self.nodeId} to ${JSON.stringify(self.clusterId)}; check --peers and --data-dir on both`,
    );
  }
  // With two addresses mixed up, one node's votes and acknowledgements would count for another.
  if (hello.receiver !== self.nodeId) {
    return new LinkProblem(
      "wrong-node",
      `node ${hello.sender} wanted node ${hello.receiver} and reached node ${self.nodeId}; check its --peers`,
    );
  }
  if (!self.isSender(hello.sender)) {
    return new LinkProblem(
      "unknown-node",
      `node ${self.nodeId} expects no node ${hello.sender} at the other end; check --node-id and --peers on both`,
    );
  }
  return undefined;
}

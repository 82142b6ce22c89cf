const MiB = 1024 * 1024;

export const groupLimits = {
  /** A group id, an instance id, a protocol's name or its type. */
  nameBytes: 512,
  protocolsPerMember: 32,
  /** Those that have only fetched an id count too. */
  membersPerGroup: 1000,
  /** The members of one group with their subscriptions, and again all of their assignments. */
  membershipBytes: 4 * MiB,
  offsetMetadataBytes: 4096,
  /** All offsets of one group, which lets one batch commit or delete them all. */
  offsetBytesPerGroup: 8 * MiB,
  /** For each partition of the offsets topic. */
  groupsPerShard: 10_000,
  bytesPerShard: 64 * MiB,
} as const;

export const offsetsTopic = {
  name: "__consumer_offsets",
  settings: {
    "cleanup.policy": "compact",
    durability: "fsync",
    // Only closed segments are compacted, and a new coordinator reads all that is not.
    "segment.bytes": "4 MiB",
    "max.message.bytes": "16 MiB",
  },
} as const;

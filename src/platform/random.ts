export interface Random {
  /** Uniform in [0, 1). */
  fraction(): number;
  bytes(length: number): Buffer;
}

/** 128 random bits as 32 hex digits: the form of cluster, disk, topic and incarnation ids. */
export function randomId(random: Random): string {
  return random.bytes(16).toString("hex");
}

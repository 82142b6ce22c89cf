const maxRemembered = 1000;

/**
 * The producers whose first batch for a partition has failed on this connection, and not been written since.
 *
 * The batches pipelined behind such a one find a partition that has never heard of their producer. They are merely out
 * of order, and must be told so: UNKNOWN_PRODUCER_ID means that the broker has lost state, on which clients begin a new
 * epoch, and which librdkafka takes as fatal for a batch that it has retried.
 */
export class RefusedStarts {
  readonly #keys = new Set<string>();

  get isEmpty(): boolean {
    return this.#keys.size === 0;
  }

  add(stream: ProducerStream): void {
    this.#keys.add(keyOf(stream));
    for (const oldest of this.#keys) {
      if (this.#keys.size <= maxRemembered) return;
      this.#keys.delete(oldest);
    }
  }

  has(stream: ProducerStream): boolean {
    return this.#keys.has(keyOf(stream));
  }

  delete(stream: ProducerStream): void {
    this.#keys.delete(keyOf(stream));
  }
}

export interface ProducerStream {
  readonly producerId: number;
  readonly topic: string;
  readonly partition: number;
}

function keyOf({ producerId, topic, partition }: ProducerStream): string {
  // No topic's name is longer.
  return `${producerId}/${partition}/${topic.slice(0, 256)}`;
}

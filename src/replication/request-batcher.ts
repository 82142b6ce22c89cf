import type { Method } from "../peer/method.js";
import type { Committed } from "./control-protocol.js";
import type { ControllerClient } from "./controller-client.js";

export interface Requester<Item> {
  /** What it still needs the controller to hear, if anything. Asked before each attempt. */
  pending(): Item | undefined;
  /** The controller has dealt with it, and this broker's image shows the outcome. */
  committed?(): void;
}

const maxItemsPerRequest = 1024;

/**
 * Takes one kind of request from all of a broker's partitions to the controller, many to a message and one message at a
 * time. A fault that strikes every partition at once would otherwise bury the controller in requests and their retries.
 */
export class RequestBatcher<Item, Request> {
  readonly #controller: ControllerClient;
  readonly #method: Method<Request, Committed>;
  readonly #wrap: (items: Item[]) => Request;
  readonly #requesters = new Set<Requester<Item>>();
  #sending = false;

  constructor(controller: ControllerClient, method: Method<Request, Committed>, wrap: (items: Item[]) => Request) {
    this.#controller = controller;
    this.#method = method;
    this.#wrap = wrap;
  }

  /** Keeps asking until the requester has nothing pending. */
  submit(requester: Requester<Item>): void {
    this.#requesters.add(requester);
    if (!this.#sending) void this.#send();
  }

  async #send(): Promise<void> {
    const sent = new Map<Requester<Item>, Item>();
    const request = (): Request | undefined => {
      sent.clear();
      for (const requester of this.#requesters) {
        const item = requester.pending();
        if (item === undefined) this.#requesters.delete(requester);
        else if (sent.size < maxItemsPerRequest) sent.set(requester, item);
      }
      this.#sending = sent.size > 0;
      return this.#sending ? this.#wrap([...sent.values()]) : undefined;
    };
    while (await this.#controller.insist(this.#method, request)) {
      for (const requester of sent.keys()) requester.committed?.();
    }
  }
}

export type Batcher<Item> = Pick<RequestBatcher<Item, unknown>, "submit">;

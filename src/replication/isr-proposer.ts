import { changeIsr, type IsrProposal } from "./control-protocol.js";
import type { ControllerClient } from "./controller-client.js";

export interface Proposing {
  /** Undefined once the partition's state has moved on, which is the only way in which a proposal ends. */
  readonly proposal: IsrProposal | undefined;
}

const maxProposalsPerRequest = 1024;

/** Takes the ISR proposals of all this broker's leaders to the controller, many to a request, until each is decided. */
export class IsrProposer {
  readonly #controller: ControllerClient;
  readonly #brokerEpoch: number;
  readonly #leaders = new Set<Proposing>();
  #sending = false;

  constructor(controller: ControllerClient, brokerEpoch: number) {
    this.#controller = controller;
    this.#brokerEpoch = brokerEpoch;
  }

  submit(leader: Proposing): void {
    this.#leaders.add(leader);
    if (!this.#sending) void this.#send();
  }

  async #send(): Promise<void> {
    this.#sending = true;
    const request = (): { brokerEpoch: number; proposals: IsrProposal[] } | undefined => {
      const proposals: IsrProposal[] = [];
      for (const leader of this.#leaders) {
        if (leader.proposal === undefined) this.#leaders.delete(leader);
        else if (proposals.length < maxProposalsPerRequest) proposals.push(leader.proposal);
      }
      this.#sending = proposals.length > 0;
      return this.#sending ? { brokerEpoch: this.#brokerEpoch, proposals } : undefined;
    };
    while (await this.#controller.insist(changeIsr, request));
  }
}

import type { Lane } from "../../src/peer/method.js";
import type { Flow, FlowFilter } from "./sim-network.js";

/** Some of the traffic between brokers. What is left out matches anything. */
export interface Route {
  readonly from?: number | undefined;
  readonly to?: number | undefined;
  readonly lane?: Lane | undefined;
  /** Only connections that this broker opened. A follower opens those that carry its fetches and their answers. */
  readonly dialer?: number | undefined;
}

export function hostOf(nodeId: number): string {
  return `b${nodeId}`;
}

export function isBrokerHost(host: string): boolean {
  return /^b\d/.test(host);
}

/** The handshake's last fields, as protobuf has them: the receiver's id, then `bulk = true`. */
function laneOf({ link, from, to }: Flow): Lane | undefined {
  if (link?.greeting === undefined) return undefined;
  const receiver = Number((link.dialer === from ? to : from).slice(1));
  return link.greeting.includes(Buffer.from([0x28, receiver, 0x30, 1])) ? "bulk" : "control";
}

export function along({ from, to, lane, dialer }: Route): FlowFilter {
  const isAt = (host: string, nodeId: number | undefined): boolean =>
    nodeId === undefined ? isBrokerHost(host) : host === hostOf(nodeId);
  return (flow) =>
    isAt(flow.from, from) &&
    isAt(flow.to, to) &&
    (dialer === undefined || flow.link?.dialer === hostOf(dialer)) &&
    (lane === undefined || laneOf(flow) === lane);
}

/** Both directions between the brokers of `group` and the other brokers. */
export function around(group: readonly number[], lane?: Lane): FlowFilter {
  const hosts = group.map(hostOf);
  const onLane = along({ lane });
  return (flow) => hosts.includes(flow.from) !== hosts.includes(flow.to) && onLane(flow);
}

/** Both directions between one broker and all clients. */
export function clientsOf(nodeId: number): FlowFilter {
  const host = hostOf(nodeId);
  return ({ from, to }) => (from === host && !isBrokerHost(to)) || (to === host && !isBrokerHost(from));
}

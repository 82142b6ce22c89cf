import type { Address, Connection, Listener, Network } from "../platform/network.js";

export interface ReservedPort extends Listener {
  /** A network whose `listen` takes over this port. */
  readonly network: Network;
}

/** Binds a port for a part that starts later, so that a port in use is found before that part has written anything. */
export async function reservePort(network: Network, address: Address): Promise<ReservedPort> {
  let accept = (connection: Connection): void => connection.close();
  const bound = await network.listen(address, (connection) => accept(connection));
  let closing: Promise<void> | undefined;
  const listener: Listener = {
    address: bound.address,
    close() {
      closing ??= bound.close();
      return closing;
    },
  };
  return {
    ...listener,
    network: {
      connect: (remote, options) => network.connect(remote, options),
      async listen(_address, handler) {
        accept = handler;
        return listener;
      },
    },
  };
}

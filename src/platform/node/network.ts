import { type AddressInfo, connect, createServer, type OnReadOpts, type Socket } from "node:net";
import { type Address, type Connection, formatAddress, type Listener, type Network } from "../network.js";
import { NodeConnection } from "./connection.js";
import { systemError } from "./system-error.js";

/** Node reads 64 KiB at a time unless it is given a buffer, which it allows on outbound sockets only. */
const readBytes = 256 * 1024;

export const nodeNetwork: Network = { listen: listenOn, connect: connectTo };

function listenOn(address: Address, accept: (connection: Connection) => void): Promise<Listener> {
  return new Promise((resolve, reject) => {
    const server = createServer({ pauseOnConnect: true }, (socket) => accept(new NodeConnection(socket)));
    // Stays attached: a failed accept (EMFILE) costs that one connection, not the process.
    server.on("error", reject);
    server.listen({ host: address.host, port: address.port, exclusive: true }, () => {
      resolve({
        address: { host: address.host, port: (server.address() as AddressInfo).port },
        // The port is free on return. The callback of `close` would also wait for open connections.
        close: async () => void server.close(),
      });
    });
  });
}

function connectTo(address: Address, { timeoutMs }: { timeoutMs: number }): Promise<Connection> {
  return new Promise((resolve, reject) => {
    let connection: NodeConnection | undefined;
    const onread = largeReads((chunk) => connection?.deliver(chunk));
    const socket = connect({ host: address.host, port: address.port, onread }).pause();
    const fail = (error: Error): void => {
      clearTimeout(timeout);
      socket.destroy();
      reject(error);
    };
    const timeout = setTimeout(() => {
      fail(systemError("ETIMEDOUT", `${formatAddress(address)} did not answer within ${timeoutMs} ms`));
    }, timeoutMs);
    socket.on("error", fail);
    socket.once("connect", () => {
      if (isConnectedToItself(socket)) {
        // A reset, because an orderly close would keep the port from its owner for a minute more.
        socket.resetAndDestroy();
        fail(systemError("ECONNREFUSED", `nothing listens on ${formatAddress(address)}`));
        return;
      }
      clearTimeout(timeout);
      socket.off("error", fail);
      connection = new NodeConnection(socket);
      resolve(connection);
    });
  });
}

/** Redialling a dead local port can draw that very port as the source, and TCP then joins the socket to itself. */
function isConnectedToItself(socket: Socket): boolean {
  const { localPort, localAddress } = socket;
  return localPort !== undefined && localPort === socket.remotePort && localAddress === socket.remoteAddress;
}

/** A well-filled buffer is given away. A short read is copied out, so that keeping it does not pin the whole buffer. */
function largeReads(deliver: (chunk: Buffer) => void): OnReadOpts {
  let buffer = Buffer.allocUnsafeSlow(readBytes);
  return {
    buffer: () => buffer,
    callback(length) {
      const filled = buffer.subarray(0, length);
      const giveAway = length >= readBytes / 2;
      if (giveAway) buffer = Buffer.allocUnsafeSlow(readBytes);
      deliver(giveAway ? filled : Buffer.from(filled));
      return true;
    },
  };
}

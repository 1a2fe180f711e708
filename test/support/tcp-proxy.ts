import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

/** Sits in front of one port on loopback, and misbehaves on cue. */
export class TcpProxy {
  /** Passes nothing either way, and closes nothing. */
  silent = false;
  /** Accepts each new connection, and abandons it at once. */
  swallowing = false;
  private refusing = false;
  /** The clients' ends of the open connections. */
  private readonly clients = new Set<Socket>();
  private readonly abandoned = new WeakSet<Socket>();
  /** Sees what the client sends. */
  onRequest: (bytes: Buffer) => void = () => {};
  /** Sees what the server sends, and may change it. Returning "reset" sends half of it, then a reset. */
  onResponse: (bytes: Buffer) => "reset" | undefined = () => undefined;
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer({ noDelay: true }, (near) => {
    if (this.refusing) return void near.destroy();
    this.clients.add(near.once("close", () => this.clients.delete(near)));
    if (this.swallowing) this.abandoned.add(near);
    const isSilent = () => this.silent || this.abandoned.has(near);
    const far = connect({ port: this.target, host: "127.0.0.1", noDelay: true });
    for (const [socket, other] of [
      [near, far],
      [far, near],
    ]) {
      this.sockets.add(socket);
      socket
        .on("error", () => {})
        .on("close", () => {
          this.sockets.delete(socket);
          if (!isSilent()) other.destroySoon();
        });
    }
    near.on("data", (bytes) => {
      this.onRequest(bytes);
      if (!isSilent()) far.write(bytes);
    });
    far.on("data", (bytes) => {
      if (isSilent()) return;
      if (this.onResponse(bytes) !== "reset") near.write(bytes);
      else {
        far.pause();
        near.write(bytes.subarray(0, bytes.length >> 1), () => near.resetAndDestroy());
      }
    });
  });

  constructor(public target: number) {}

  get port() {
    return (this.server.address() as AddressInfo).port;
  }

  async start() {
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    return this;
  }

  /** The connections that are open now pass nothing more, and are never closed, as when a NAT forgets them. New ones work. */
  abandon() {
    for (const socket of this.clients) this.abandoned.add(socket);
  }

  /** How many of those their clients have not closed. */
  get abandonedOpen() {
    return [...this.clients].filter((socket) => this.abandoned.has(socket)).length;
  }

  /** Holds back what the server sends on the open connections, until the function that it gives is called. */
  dam() {
    const sockets = [...this.clients];
    for (const socket of sockets) socket.cork();
    return () => {
      for (const socket of sockets) socket.uncork();
    };
  }

  /** Cuts every connection, and each new one until it is healed. */
  refuse() {
    this.heal();
    this.refusing = true;
  }

  /** Ends the silence. Connections that lost bytes to it are cut. */
  heal() {
    this.silent = false;
    this.refusing = false;
    this.onRequest = () => {};
    this.onResponse = () => undefined;
    for (const socket of this.sockets) socket.destroy();
  }

  stop() {
    this.heal();
    this.server.close();
  }
}

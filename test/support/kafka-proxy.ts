import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

/** Kafka's numbers for its requests. */
export enum Api {
  Produce = 0,
  Fetch = 1,
  ListOffsets = 2,
  Metadata = 3,
  OffsetCommit = 8,
  FindCoordinator = 10,
  JoinGroup = 11,
  LeaveGroup = 13,
  SyncGroup = 14,
  SaslHandshake = 17,
  ApiVersions = 18,
  ConsumerGroupDescribe = 69,
}

export interface Request {
  readonly api: Api;
  readonly version: number;
  /** All of it but its length. */
  readonly bytes: Buffer;
}

/** Passes the request on, and gives the broker's answer from just after its correlation id. */
type Forward = () => Promise<Buffer>;
/** Gives the answer for the client, or "cut" to close the connection without one. */
export type Interceptor = (request: Request, forward: Forward) => Promise<Buffer | "cut"> | Buffer | "cut";
/** The highest version to offer of a request, given the range that the broker has. */
export type Cap = (api: Api, lowest: number, highest: number) => number;

const UNSUPPORTED_VERSION = 35;
const PASS: Interceptor = (_, forward) => forward();
const NO_CAP: Cap = (_api, _lowest, highest) => highest;

export const int16 = (value: number) => Buffer.from([value >> 8, value]);
export const int32 = (value: number) => Buffer.concat([int16(value >> 16), int16(value)]);

async function* frames(socket: Socket) {
  let rest = Buffer.alloc(0);
  for await (const chunk of socket) {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= 4 && rest.length >= 4 + rest.readInt32BE()) {
      const end = 4 + rest.readInt32BE();
      yield rest.subarray(4, end);
      rest = rest.subarray(end);
    }
  }
}

function framed(...parts: Buffer[]) {
  return Buffer.concat([int32(parts.reduce((sum, { length }) => sum + length, 0)), ...parts]);
}

/** Lowers the ranges in an ApiVersions answer in place, and gives the highest version that is left of each request. */
function capVersions(answer: Buffer, version: number, cap: Cap) {
  const highest = new Map<Api, number>();
  if (answer.readInt16BE() !== 0) return highest;
  const flexible = version >= 3;
  if (flexible && answer[2] > 127) throw new Error("Kafka lists more requests than one byte can count");
  const [count, start, entryBytes] = flexible ? [answer[2] - 1, 3, 7] : [answer.readInt32BE(2), 6, 6];
  for (let at = start; at < start + count * entryBytes; at += entryBytes) {
    const [api, low, high] = [0, 2, 4].map((field) => answer.readInt16BE(at + field));
    const capped = Math.min(high, cap(api, low, high));
    answer.writeInt16BE(Math.min(low, capped), at + 2);
    answer.writeInt16BE(capped, at + 4);
    highest.set(api, capped);
  }
  return highest;
}

/** Sits in front of one of a broker's ports on loopback. Like a broker, it takes a connection's requests one by one. */
export class KafkaProxy {
  intercept = PASS;
  /** Applies to connections that are made from now on. */
  cap = NO_CAP;
  /** Every request since the last reset, with its first kilobyte. */
  requests: Request[] = [];
  /** Requests above the version that their connection was offered, and faults of an interceptor. */
  violations: string[] = [];
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer({ noDelay: true }, (near) => void this.serve(near));

  constructor(readonly target: number) {}

  get address() {
    return `127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  async start() {
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    return this;
  }

  /** The requests of one kind so far, or only those that name something. */
  seen(api: Api, naming = "") {
    return this.requests.filter((request) => request.api === api && request.bytes.includes(naming));
  }

  /** Gives each of the next requests of one kind to one of these, and passes all others on. */
  script(api: Api, ...steps: Interceptor[]) {
    this.intercept = (request, forward) => ((request.api === api && steps.shift()) || PASS)(request, forward);
  }

  cutConnections() {
    for (const socket of this.sockets) socket.destroy();
  }

  liftCap() {
    this.cap = NO_CAP;
    this.cutConnections();
  }

  reset() {
    this.liftCap();
    this.intercept = PASS;
    this.requests = [];
    this.violations = [];
  }

  stop() {
    this.cutConnections();
    this.server.close();
  }

  private async serve(near: Socket) {
    const { cap } = this;
    const far = connect({ port: this.target, host: "127.0.0.1", noDelay: true });
    for (const socket of [near, far]) {
      this.sockets.add(socket);
      socket.on("error", () => {}).on("close", () => this.sockets.delete(socket));
    }
    near.on("close", () => far.destroy());
    far.on("close", () => near.destroySoon());
    const answers = frames(far);
    let offered = new Map<Api, number>();
    try {
      for await (const bytes of frames(near)) {
        const request: Request = { api: bytes.readInt16BE(0), version: bytes.readInt16BE(2), bytes };
        const { api, version } = request;
        this.requests.push({ ...request, bytes: Buffer.from(bytes.subarray(0, 1024)) });
        if (version > (offered.get(api) ?? version))
          this.violations.push(`${Api[api] ?? `request ${api}`} v${version} is above v${offered.get(api)}`);
        const answer = await this.intercept(request, async () => {
          // A client cannot know this cap before it asks, so it is told as an old broker would tell it.
          const most = api === Api.ApiVersions ? cap(api, 0, version) : version;
          if (version > most)
            return Buffer.concat([int16(UNSUPPORTED_VERSION), int32(1), ...[api, 0, most].map(int16)]);
          far.write(framed(bytes));
          const { value } = await answers.next();
          if (!value) throw new Error("the broker closed the connection");
          if (api === Api.ApiVersions) offered = capVersions(value.subarray(4), version, cap);
          return value.subarray(4);
        });
        if (answer === "cut") break;
        near.write(framed(bytes.subarray(4, 8), answer));
      }
    } catch (error) {
      if (!near.destroyed && !far.destroyed) this.violations.push(String(error));
    }
    near.destroy();
  }
}

import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { tether } from "../../src/dev/tether.js";
import { freePort } from "../support/ports.js";
import { balanced, ownerOf } from "../support/replicas.js";
import { type ServerOptions, ServerProcess } from "../support/server-process.js";
import { TcpProxy } from "../support/tcp-proxy.js";
import { range } from "../support/until.js";
import { QUEUE, QUEUES, type Queue, REPLICAS, SPILLING_QUEUE, WORKERS } from "./setup.js";
import type { Story } from "./story.js";

const WORKER_SCRIPT = fileURLToPath(new URL("worker.ts", import.meta.url));
/** The place of the spilling queue's worker, after those of the others. */
export const SPILLING_WORKER = WORKERS;

/** The replicas and workers of one run. Workers reach a replica directly, and other replicas through its proxy. */
export class Fleet {
  readonly servers: ServerProcess[] = [];
  readonly proxies: TcpProxy[] = [];
  private readonly workers: ChildProcess[] = [];
  private readonly everyServer: ServerProcess[] = [];
  private readonly everyWorker: ChildProcess[] = [];
  private readonly folder = mkdtempSync(join(tmpdir(), "sublet-chaos-"));
  private readonly windDownFile = join(this.folder, "wind-down");

  constructor(
    private readonly seed: number,
    private readonly options: ServerOptions,
  ) {}

  async start() {
    for (const _ of range(REPLICAS)) this.proxies.push(await new TcpProxy(await freePort()).start());
    for (const index of [...range(WORKERS), SPILLING_WORKER]) this.replaceWorker(index);
    await Promise.all(range(REPLICAS).map((index) => this.startServer(index)));
    await this.balanced();
  }

  async startServer(index: number) {
    const { target, port } = this.proxies[index];
    const server = new ServerProcess({
      ...this.options,
      listen: `127.0.0.1:${target}`,
      advertise: `127.0.0.1:${port}`,
    });
    tether(server.child);
    this.everyServer.push(server);
    this.servers[index] = server;
    await server.listening();
  }

  /** Kills the worker in this place, if there is one, and starts another. */
  replaceWorker(index: number) {
    this.workers[index]?.kill("SIGKILL");
    const serial = String(this.everyWorker.length);
    const addresses = this.proxies.map(({ target }) => `127.0.0.1:${target}`);
    const queue = index === SPILLING_WORKER ? SPILLING_QUEUE : QUEUE;
    const files = [join(this.folder, `${queue}.${serial}`), this.windDownFile];
    const args = ["--import", "tsx", WORKER_SCRIPT, queue, ...files, String(this.seed), serial, ...addresses];
    this.workers[index] = spawn(process.execPath, args, { stdio: "inherit" });
    tether(this.workers[index]);
    this.everyWorker.push(this.workers[index]);
  }

  /** From now on no worker puts a message off, so all come due within the longest delay. */
  windDown() {
    writeFileSync(this.windDownFile, "");
  }

  async balanced() {
    await Promise.all(QUEUES.map((queue) => balanced(this.servers, queue)));
  }

  async partitionsOf(index: number, queue: Queue): Promise<number[]> {
    const server = this.servers[index];
    const { partitions } = await server.admin.getLag({ queue });
    return partitions.filter(({ replica }) => replica === server.options.advertise).map(({ partition }) => partition);
  }

  async ownerOf(partition: number, queue: Queue) {
    return this.servers.indexOf(await ownerOf(this.servers, queue, partition));
  }

  /** Crashes, and the errors that a server logs only for a bug. */
  get bugs() {
    return [
      ...this.everyServer.flatMap(({ stderr, logs }) => [
        ...(stderr ? [stderr] : []),
        ...logs.filter((line) => "err" in line).map((line) => JSON.stringify(line)),
      ]),
      ...this.everyWorker.flatMap(({ exitCode }) => (exitCode === null ? [] : [`a worker ended with ${exitCode}`])),
    ];
  }

  /** Ends every process, and gives all that each queue's workers wrote down. */
  async stop(): Promise<Record<Queue, Story["notes"]>> {
    const alive = this.everyWorker.filter(({ exitCode, signalCode }) => exitCode === null && signalCode === null);
    await Promise.all(alive.map((worker) => worker.kill("SIGKILL") && once(worker, "exit")));
    await Promise.all(this.everyServer.map((server) => server.signal("SIGKILL")));
    for (const proxy of this.proxies) proxy.stop();
    // The last line of a killed worker may be cut short, in which case it had not acted on it.
    const notesOf = (queue: Queue) =>
      readdirSync(this.folder)
        .filter((name) => name.startsWith(`${queue}.`))
        .flatMap((name) => readFileSync(join(this.folder, name), "utf8").split("\n").slice(0, -1))
        .map((line) => JSON.parse(line));
    const notes = { [QUEUE]: notesOf(QUEUE), [SPILLING_QUEUE]: notesOf(SPILLING_QUEUE) };
    rmSync(this.folder, { recursive: true, force: true });
    return notes;
  }
}

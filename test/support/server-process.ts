import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { createClient, type Transport } from "@connectrpc/connect";
import { createGrpcTransport, Http2SessionManager } from "@connectrpc/connect-node";
import { AdminService } from "../../gen/sublet/v1/admin_pb.js";
import { DispatchService } from "../../gen/sublet/v1/dispatch_pb.js";
import { until } from "./until.js";

export const CLI = fileURLToPath(new URL("../../dist/src/cli/main.js", import.meta.url));

export function clientsOf(transport: Transport) {
  return { dispatch: createClient(DispatchService, transport), admin: createClient(AdminService, transport) };
}

export interface ServerOptions {
  brokers: string;
  kafka?: object;
  nodeFlags?: string[];
  /** The Node.js to run it on. */
  node?: string;
  /** The main file of another build. */
  cli?: string;
  env?: Record<string, string>;
  [setting: string]: unknown;
}

/** The built server, in a process of its own. */
export class ServerProcess {
  readonly logs: Record<string, unknown>[] = [];
  readonly exited: Promise<number | null>;
  readonly child: ChildProcess;
  stderr = "";
  address = "";
  dispatch!: ReturnType<typeof clientsOf>["dispatch"];
  admin!: ReturnType<typeof clientsOf>["admin"];
  private session: Http2SessionManager | undefined;

  constructor(readonly options: ServerOptions) {
    const { brokers, kafka, nodeFlags = [], node = process.execPath, cli = CLI, env, ...settings } = options;
    const folder = mkdtempSync(join(tmpdir(), "sublet-test-"));
    const file = join(folder, "sublet.json");
    writeFileSync(
      file,
      JSON.stringify({
        listen: "127.0.0.1:0",
        shutdownGrace: "3s",
        kafka: { brokers, sessionTimeout: "6s", ...kafka },
        ...settings,
      }),
    );
    const child = spawn(node, [...nodeFlags, cli, "serve", "--config", file], {
      stdio: ["ignore", "pipe", "pipe"],
      env: { ...process.env, ...env },
    });
    createInterface(child.stdout).on("line", (line) => this.logs.push(JSON.parse(line)));
    child.stderr.on("data", (text) => {
      this.stderr += text;
    });
    this.child = child;
    this.exited = once(child, "close").then(([code]) => {
      this.session?.abort();
      rmSync(folder, { recursive: true, force: true });
      return code;
    });
  }

  get url() {
    return `http://${this.address}`;
  }

  get isRunning() {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  async listening() {
    await until(() => !this.isRunning || this.logs.some(({ msg }) => msg === "listening"));
    if (!this.isRunning) throw new Error(`the server ended with ${await this.exited}: ${this.stderr}`);
    this.address = String(this.logs.find(({ msg }) => msg === "listening")?.address);
    this.session = new Http2SessionManager(this.url);
    Object.assign(this, clientsOf(createGrpcTransport({ baseUrl: this.url, sessionManager: this.session })));
    return this;
  }

  async readyz() {
    const response = await fetch(`${this.url}/readyz`);
    return { status: response.status, text: await response.text() };
  }

  async ready() {
    await until(async () => {
      const { status, text } = await this.readyz();
      if (status !== 200) throw new Error(text);
      return true;
    });
    return this;
  }

  /** GetLag, with plain numbers. */
  async lag(queue: string) {
    const answer = await this.admin.getLag({ queue });
    return JSON.parse(JSON.stringify(answer, (_, value) => (typeof value === "bigint" ? Number(value) : value)));
  }

  /** Waits for a log line whose message matches. */
  logged(pattern: RegExp) {
    return until(() => this.logs.find(({ msg }) => pattern.test(String(msg))));
  }

  signal(signal: NodeJS.Signals) {
    this.child.kill(signal);
    return this.exited;
  }
}

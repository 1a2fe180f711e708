import { fromJson, type JsonObject } from "@bufbuild/protobuf";
import { afterAll, beforeAll, describe, expect, type TestContext, test } from "vitest";
import { QueueConfigSchema } from "../../../gen/sublet/v1/admin_pb.js";
import { deadLettersIn } from "../../support/dead-letters.js";
import { type TestRecord, uniqueName } from "../../support/java-client.js";
import { ServerProcess } from "../../support/server-process.js";
import { brokers, kafka } from "../../support/shared-kafka.js";
import { TcpProxy } from "../../support/tcp-proxy.js";
import { range, until } from "../../support/until.js";
import { CallProxy } from "./call-proxy.js";
import { Driver } from "./driver.js";
import { LIBRARIES, type Library } from "./drivers.js";

type Step = readonly [name: string, argument?: unknown];

/** A message whose handler takes these steps. */
export const doing = (...steps: Step[]): TestRecord => ({ value: "v", headers: [["steps", JSON.stringify(steps)]] });
export const times = (count: number, record: TestRecord) => range(count).map(() => record);

/** One scenario's queue, drivers and proxies. */
export class Scene {
  queue = "";

  constructor(
    public server: ServerProcess,
    private readonly program: Awaited<ReturnType<Library["program"]>>,
    private readonly context: TestContext,
  ) {}

  /** Makes the queue. Its settings are in the API's JSON. */
  async given(settings: JsonObject = {}, records: TestRecord[] = []) {
    this.queue = await kafka.createTopic();
    await this.produce(records);
    const usual = { topics: [this.queue], group: `sublet.${this.queue}`, backoff: { initial: "0s" } };
    const config = fromJson(QueueConfigSchema, { ...usual, ...settings });
    await this.server.admin.createQueue({ queue: this.queue, config });
    await until(async () => (await this.lag()).partitions[0]?.replica !== "");
  }

  async change(settings: JsonObject) {
    const paths = Object.keys(settings).map((name) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`));
    const config = fromJson(QueueConfigSchema, settings);
    await this.server.admin.updateQueue({ queue: this.queue, config, updateMask: { paths } });
  }

  async produce(records: TestRecord[]) {
    if (records.length > 0) await kafka.produce(this.queue, records);
  }

  /** The scenario fails if it dies. */
  driver(env: object = {}) {
    const driver = new Driver(this.program, env);
    this.context.onTestFailed(() => console.error(driver.story));
    this.context.onTestFinished(async () => {
      const { isRunning } = driver;
      await driver.kill();
      expect(isRunning, driver.stderr).toBe(true);
    });
    return driver;
  }

  worker(options: object = {}, env: object = {}) {
    return this.driver(env).send("work", { options: { server: this.server.url, queue: this.queue, ...options } });
  }

  /** In front of the server, or of another proxy. */
  async tcpProxy(url = this.server.url) {
    const proxy = await new TcpProxy(Number(new URL(url).port)).start();
    this.context.onTestFinished(() => proxy.stop());
    return Object.assign(proxy, { url: `http://127.0.0.1:${proxy.port}` });
  }

  async callProxy() {
    const proxy = await new CallProxy(this.server.url).start();
    this.context.onTestFinished(() => proxy.stop());
    return proxy;
  }

  lag() {
    return this.server.lag(this.queue);
  }

  /** How many leases each connected worker asks for, by its id. */
  async windows() {
    const { workers } = await this.server.admin.describeQueue({ queue: this.queue });
    return Object.fromEntries(workers.map(({ workerId, maxMessages }) => [workerId, maxMessages]));
  }

  /** Waits until Kafka has stored the finish of this many messages, and gives the server's counts. */
  async finished(count: number) {
    await until(async () => (await kafka.committed(this.queue))[0] === count);
    return (await this.lag()).outcomes;
  }

  async deadLetters() {
    return (await deadLettersIn(kafka, `${this.queue}.dlq`)).sort((a, b) => a.offset - b.offset);
  }
}

type Scenario = (name: string, play: (scene: Scene) => Promise<unknown>) => void;

/** Declares scenarios for every library. They share a server, and run side by side unless they are `alone`. */
export function scenarios(declare: (scenario: Scenario & { alone: Scenario }) => void) {
  let server: ServerProcess;
  beforeAll(async () => {
    server = await new ServerProcess({ brokers, namespace: uniqueName() }).listening();
    await server.ready();
  });
  afterAll(async () => {
    await server.signal("SIGKILL");
    expect([server.stderr, server.logs.filter((line) => "err" in line)]).toEqual(["", []]);
  });
  for (const library of LIBRARIES)
    describe(library.name, () => {
      let program: Awaited<ReturnType<Library["program"]>>;
      beforeAll(async () => {
        program = await library.program();
      });
      const by =
        (run: typeof test.concurrent): Scenario =>
        (name, play) =>
          run(name, (context) => play(new Scene(server, program, context)));
      declare(Object.assign(by(test.concurrent), { alone: by(test) }));
    });
}

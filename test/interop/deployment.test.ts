import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { loadConfig } from "../../src/config/load.js";
import { kafkaClassPath } from "../../src/dev/kafka-jars.js";
import { KafkaNode, newClusterId } from "../../src/dev/kafka-node.js";
import { QUICK_START } from "../support/local-kafka.js";
import { freePort } from "../support/ports.js";
import { launch } from "../support/serve.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { ROOT, run, systemTool } from "../support/toolchains.js";

const read = (name: string) => readFileSync(join(ROOT, name), "utf8");
const { services } = parse(read("docker-compose.yml"), { merge: true });

test("promtool accepts the metrics and the alert rules, and the rules use metrics that exist", {
  timeout: 900_000,
}, async () => {
  const promtool = await systemTool("promtool", "prometheus");
  const metrics = await (await fetch(`${(await serve(await kafka.topicWith(1))).url}/metrics`)).text();
  expect(spawnSync(promtool, ["check", "metrics"], { input: metrics, encoding: "utf8" })).toMatchObject({
    status: 0,
    stderr: "",
  });
  expect((await run(promtool, ["check", "rules", join(ROOT, "deploy/alerts.yml")])).stdout).toContain("SUCCESS");
  const named = (text: string) => new Set(text.match(/\bsublet_[a-z_]+/g));
  for (const name of named(read("deploy/alerts.yml"))) expect(metrics).toContain(name);
  expect([...named(read("docs/operating.md"))].sort()).toEqual([...named(metrics.replace(/^[^#].*/gm, ""))].sort());
});

// There is no Docker engine in CI, so this checks what the files say, not the images.
test("docker-compose.yml publishes only on loopback, runs nothing as root, and gives Sublet valid settings", () => {
  for (const service of Object.values<{
    ports?: string[];
    user?: string;
    healthcheck?: object;
    command?: string[];
    build?: string;
  }>(services)) {
    for (const port of service.ports ?? []) expect(port).toMatch(/^127\.0\.0\.1:/);
    expect(service.user).toMatch(/^[1-9]\d*/);
    if (service.build === undefined) continue;
    const words = service.command?.slice(1).join(" ") ?? "";
    const flags = Object.fromEntries(
      [...words.matchAll(/--([\w-]+)(?: (?!--)(\S+))?/g)].map(([, flag, value]) => [flag, value ?? "true"]),
    );
    expect(loadConfig({ flags, variables: {} }).queues).toMatchObject([{ name: "orders" }]);
  }
  expect(read("Dockerfile")).toMatch(/^USER [1-9].*^HEALTHCHECK/ms);
});

test("the Kafka settings of docker-compose.yml start a broker that the image's health check finds Sublet ready on", async () => {
  const ports = Object.fromEntries(
    await Promise.all(["9092", "9093", "19092"].map(async (port) => [port, await freePort()])),
  );
  const onLoopback = (text: unknown) =>
    String(text).replace(/[\w.]*:(19092|9092|9093)/g, (_, port) => `127.0.0.1:${ports[port]}`);
  const settings = Object.entries(services.kafka.environment).filter(([name]) => name.startsWith("KAFKA_"));
  const properties = Object.fromEntries(
    settings.map(([name, value]) => [name.slice(6).toLowerCase().replaceAll("_", "."), onLoopback(value)]),
  );
  const node = new KafkaNode({
    classPath: await kafkaClassPath(),
    clusterId: newClusterId(),
    properties,
    javaFlags: QUICK_START,
  });
  onTestFinished(() => node.destroy());
  await node.start();
  const server = await (await launch({ brokers: `127.0.0.1:${ports[19092]}` })).ready();
  await server.admin.createQueue({ queue: "orders", config: { topics: ["orders"] } });
  const [, ...args] = JSON.parse(/^HEALTHCHECK.*?CMD (\[.*?\])$/ms.exec(read("Dockerfile"))?.[1] ?? "");
  const check = () =>
    spawnSync(
      process.execPath,
      args.map((arg: string) => arg.replace("127.0.0.1:7468", server.address)),
    ).status;
  expect(check()).toBe(0);
  await server.signal("SIGKILL");
  expect(check()).toBe(1);
});

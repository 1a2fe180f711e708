import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { createPublisher, work, workBatch } from "sublet-broker/worker";
import { MISBEHAVIOURS } from "./typescript-misbehaviours.mjs";

// The TypeScript library's driver. See ../README.md.

const report = (is, fields) => console.log(JSON.stringify({ is, atMs: performance.now(), ...fields }));
const base64 = (bytes) => (bytes instanceof Uint8Array ? Buffer.from(bytes).toString("base64") : bytes);
let open;
const gate = new Promise((resolve) => {
  open = resolve;
});

const STEPS = {
  sleep: (_, ms) => sleep(ms),
  block: (_, ms) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms),
  wait: () => gate,
  async heed({ signal, offset }) {
    if (!signal.aborted) await once(signal, "abort");
    report("interrupted", { offset: Number(offset), reason: signal.reason.message });
  },
  throw(_, text) {
    throw new Error(text);
  },
  retry: (job, delayMs) => job.retry({ delayMs }),
  reject: (job, text) => job.reject(text),
  release: (job) => job.release(),
  ack: (job) => job.ack(),
  misbehave: (job, name) => MISBEHAVIOURS[name].act(job),
};

/** It gives a promise only once a step does, so that handlers with none are tried too. */
function follow(job, steps, ended) {
  for (const [index, [name, argument]] of steps.entries()) {
    if (name === "until" && job.attempt >= argument) break;
    const outcome = STEPS[name]?.(job, argument);
    if (outcome !== undefined) return Promise.resolve(outcome).then(() => follow(job, steps.slice(index + 1), ended));
  }
  return ended();
}

function handle(job) {
  const { topic, partition, attempt, timestampMs } = job;
  const offset = Number(job.offset);
  const headers = job.headers.map(({ key, value }) => [key, base64(value)]);
  const [key, value] = [job.key, job.value].map(base64);
  report("started", { topic, partition, offset, attempt, timestampMs, key, headers, value });
  const steps = job.headers.find((header) => header.key === "steps")?.value;
  return follow(job, steps ? JSON.parse(Buffer.from(steps)) : [], () => report("ended", { offset }));
}

async function handleBatch(jobs) {
  report("batch", { offsets: jobs.map(({ offset }) => Number(offset)) });
  for (const job of jobs) await handle(job);
}

function withFiles({ tls, ...options }) {
  const read = ([name, path]) => [name, readFileSync(path)];
  return { ...options, tls: tls && Object.fromEntries(Object.entries(tls).map(read)) };
}

let worker;
let publisher;

const COMMANDS = {
  async work({ options }) {
    worker = "batchSize" in options ? workBatch(withFiles(options), handleBatch) : work(withFiles(options), handle);
    worker
      .on("connected", () => report("connected"))
      .on("disconnected", ({ error }) => report("disconnected", { reason: error.rawMessage }))
      .on("stuck", ({ stuck }) => report("stuck", { stuck }));
    for (const name of ["failed", "lost", "unsettled"])
      worker.on(name, ({ job, reason, error }) =>
        report(name, { offset: Number(job.offset), reason: reason ?? String(error.message) }),
      );
    await worker.done;
    report("stopped");
  },
  pause: () => worker.pause().then(() => report("paused")),
  resume: () => worker.resume(),
  stop: () => worker.stop(),
  open: () => open(),
  async publish({ options, topic, messages, atomic }) {
    publisher ??= createPublisher(withFiles(options));
    await publisher.publish(topic, messages, { atomic }).then(
      (results) => report("published", { offsets: results.map(({ offset }) => Number(offset)) }),
      (error) => report("published", { reason: error.message }),
    );
  },
  list() {
    const cases = Object.entries(MISBEHAVIOURS).map(([name, { says = null }]) => [name, says]);
    report("misbehaviours", { cases: Object.fromEntries(cases) });
  },
};

process.on("warning", ({ message }) => report("warning", { reason: message }));
for await (const line of createInterface(process.stdin)) {
  const command = JSON.parse(line);
  Promise.resolve(COMMANDS[command.do](command)).catch((error) => report("fatal", { reason: error.message }));
}
process.exit();

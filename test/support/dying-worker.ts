import { Puller } from "./puller.js";
import type { ServerProcess } from "./server-process.js";
import { until } from "./until.js";

/** A worker that takes `count` leases. Once `die` resolves they have expired, which makes their messages suspects. */
export async function dyingWorker(server: ServerProcess, queue: string, count = 1) {
  const worker = new Puller(server, { queue, maxMessages: count, releaseOnDisconnect: true });
  await worker.got(count);
  return {
    async die() {
      worker.close();
      await until(async () => (await server.lag(queue)).outcomes.expired >= count);
    },
  };
}

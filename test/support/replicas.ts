import { freePort } from "./ports.js";
import { launch } from "./serve.js";
import type { ServerProcess } from "./server-process.js";
import { range, until } from "./until.js";

/** Servers of one queue, on ports that stay theirs across restarts. Resolves once each has its share. */
export async function startReplicas(brokers: string, queue: string, count: number, policy = {}, settings = {}) {
  const queues = { [queue]: { topics: [queue], ...policy } };
  const start = async () =>
    launch({ brokers, queues, listen: `127.0.0.1:${await freePort()}`, shutdownGrace: "10s", ...settings });
  const servers = await Promise.all(range(count).map(start));
  await balanced(servers, queue);
  return servers;
}

/** Waits until every server agrees that every partition is in service, and that each owns some if there are enough. */
export async function balanced(servers: ServerProcess[], queue: string) {
  for (const server of servers) {
    await until(async () => {
      const { partitions } = await server.lag(queue);
      const owners = new Set(partitions.map(({ replica }) => replica));
      const inService = partitions.every(({ waitingFor }) => !/taken over|reached|joining/.test(waitingFor));
      return (
        partitions.length > 0 &&
        inService &&
        !owners.has("") &&
        owners.size === Math.min(servers.length, partitions.length)
      );
    });
    await server.ready();
  }
}

/** The server that owns a partition now. */
export function ownerOf(servers: ServerProcess[], queue: string, partition: number) {
  return until(async () => {
    const { replica } = (await servers[0].lag(queue)).partitions[partition];
    return servers.find(({ address, options }) => (options.advertise ?? address) === replica);
  });
}

/** Starts a replica so heavy that a queue's only partition moves to it. Resolves once it has. */
export async function takeOver(from: ServerProcess, queue: string) {
  const heir = await launch({ ...from.options, listen: "127.0.0.1:0", weight: 1000 });
  await until(async () => (await ownerOf([heir, from], queue, 0)) === heir);
  return heir.ready();
}

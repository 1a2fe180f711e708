import { beforeAll, expect, test } from "vitest";
import { kafka, serve } from "../support/shared-kafka.js";
import { grpcurl, run } from "../support/toolchains.js";

let binary: string;
beforeAll(async () => {
  binary = await grpcurl();
});

test("grpcurl, with no proto files, lists, describes, pulls, acks in a later command and reads lag", async () => {
  const queue = await kafka.topicWith(10);
  const { address } = await serve(queue);
  const ask = async (...words: string[]) => (await run(binary, ["-plaintext", address, ...words])).stdout;
  const call = async (method: string, body: object) => {
    const { stdout } = await run(binary, ["-plaintext", "-d", JSON.stringify(body), address, method]);
    return JSON.parse(`[${stdout.replace(/^}\n{/gm, "},{")}]`);
  };
  expect((await ask("list")).split("\n")).toEqual(
    expect.arrayContaining(["sublet.v1.AdminService", "sublet.v1.DispatchService", "grpc.health.v1.Health"]),
  );
  expect(await ask("describe")).toContain("rpc Pull");
  expect(await ask("describe", "sublet.v1.DispatchService.Ack")).toContain("acking a finished message succeeds");
  expect(await ask("describe", "sublet.v1.PullRequest.max_messages")).toContain("Default 10");
  await expect(ask("describe", "no.such.Symbol")).rejects.toThrow("Symbol not found");
  expect(await call("grpc.health.v1.Health/Check", {})).toEqual([{ status: "SERVING" }]);

  const leases = (await call("sublet.v1.DispatchService/Pull", { queue, limit: 10 })).flatMap(
    (response) => response.leases ?? [],
  );
  const lease_ids = leases
    .filter(({ offset }) => offset !== "3")
    .map(({ id }) => id)
    .reverse();
  expect(await call("sublet.v1.DispatchService/Ack", { lease_ids, wait_for_commit: true })).toEqual([{}]);
  expect(await call("sublet.v1.AdminService/GetLag", { queue })).toMatchObject([{ totalLag: "7", totalBacklog: "1" }]);
  expect(await kafka.groupTool(`sublet.${queue}`)).toEqual([{ partition: 0, committed: 3, end: 10, lag: 7 }]);
});

import { once } from "node:events";
import { constants, createServer } from "node:http2";
import type { AddressInfo } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { createPublisher } from "../../src/worker/index.js";
import { gate } from "../support/library.js";
import { until } from "../support/until.js";

async function refusingServer() {
  const seen = { calls: 0 };
  const server = createServer().on("stream", (stream) => {
    seen.calls++;
    stream.on("error", () => {}).close(constants.NGHTTP2_REFUSED_STREAM);
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { seen, server: `127.0.0.1:${(server.address() as AddressInfo).port}` };
}

test("a publish that is always refused is sent again 7 times, and then fails", async () => {
  const { seen, server } = await refusingServer();
  const publisher = createPublisher({ server });
  onTestFinished(() => publisher.close());
  await expect(publisher.publish("t", { value: "v" })).rejects.toThrow("REFUSED_STREAM");
  expect(seen.calls).toBe(8);
});

test("closing a publisher ends a resend that waits for its token", async () => {
  const { seen, server } = await refusingServer();
  const { open, opened } = gate();
  let asked = 0;
  const publisher = createPublisher({ server, token: async () => (++asked > 1 ? opened.then(() => "t") : "t") });
  const published = publisher.publish("t", { value: "v" });
  await until(() => asked === 2);
  publisher.close();
  open();
  await expect(published).rejects.toThrow("[canceled]");
  expect(seen.calls).toBe(1);
});

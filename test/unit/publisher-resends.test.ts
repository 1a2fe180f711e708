import { constants } from "node:http2";
import { expect, onTestFinished, test } from "vitest";
import { createPublisher } from "../../src/worker/index.js";
import { CallProxy } from "../conformance/support/call-proxy.js";
import { gate } from "../support/library.js";
import { until } from "../support/until.js";

async function refusingProxy() {
  const proxy = await new CallProxy("no call is passed on").start();
  onTestFinished(() => proxy.stop());
  proxy.fault = () => ({ reset: constants.NGHTTP2_REFUSED_STREAM });
  return proxy;
}

test("a publish that is always refused is sent again 7 times, and then fails", async () => {
  const proxy = await refusingProxy();
  const publisher = createPublisher({ server: proxy.url });
  onTestFinished(() => publisher.close());
  await expect(publisher.publish("t", { value: "v" })).rejects.toThrow("REFUSED_STREAM");
  expect(proxy.calls.length).toBe(8);
});

test("closing a publisher ends a resend that waits for its token", async () => {
  const proxy = await refusingProxy();
  const { open, opened } = gate();
  let asked = 0;
  const publisher = createPublisher({
    server: proxy.url,
    token: async () => (++asked > 1 ? opened.then(() => "t") : "t"),
  });
  const published = publisher.publish("t", { value: "v" });
  await until(() => asked === 2);
  publisher.close();
  open();
  await expect(published).rejects.toThrow("[canceled]");
  expect(proxy.calls.length).toBe(1);
});

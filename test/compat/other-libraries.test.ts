import { describe, expect, onTestFinished, test } from "vitest";
import { Driver } from "../conformance/support/driver.js";
import { LIBRARIES } from "../conformance/support/drivers.js";
import { doing, times } from "../conformance/support/scene.js";
import { built, RELEASES } from "../support/release.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { until } from "../support/until.js";

describe.each(RELEASES)("against a server of $version", (release) => {
  test.each(LIBRARIES)(
    "$name acks, retries, extends and publishes, and knows a refusal",
    { timeout: 900_000 },
    async (library) => {
      const [program, { cli }] = await Promise.all([library.program(), built(release)]);
      const queue = await kafka.createTopic();
      await kafka.produce(queue, [doing(["sleep", 8000]), doing(["until", 2], ["retry", 0]), ...times(50, doing())]);
      const server = await serve(queue, { lease: "6s" }, { cli });
      const [worker, stray] = [queue, "nope"].map((name) => {
        const driver = new Driver(program, { SUBLET_SERVER: server.url });
        onTestFinished(() => driver.kill());
        return driver.send("work", { options: { queue: name } });
      });
      worker.send("publish", { options: {}, topic: queue, messages: [{ value: "v" }], atomic: false });
      await until(async () => (await kafka.committed(queue))[0] === 53);
      expect((await server.lag(queue)).outcomes).toMatchObject({ acked: 53, nacked: 1, expired: 0 });
      expect((await stray.saw("fatal")).reason).toContain('there is no queue "nope"');
    },
  );
});

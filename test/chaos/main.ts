import { startThreeBrokers } from "../support/three-brokers.js";
import { runChaos } from "./run-chaos.js";

const cluster = await startThreeBrokers();
try {
  await cluster.heal();
  const { messages, lost, duplicated, violations } = await runChaos(cluster, 200_000, 10, console.error);
  console.log(
    [
      `${messages} messages: ${lost} lost, ${duplicated} duplicated, ${violations.length} broken promises`,
      ...violations,
    ].join("\n"),
  );
  process.exitCode = lost + violations.length > 0 ? 1 : 0;
} finally {
  await cluster.stop();
}

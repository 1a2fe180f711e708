import { randomInt } from "node:crypto";
import { startThreeBrokers } from "../support/three-brokers.js";
import { runChaos } from "./run-chaos.js";
import { faultsOf, parseSeed } from "./setup.js";

// npm run chaos -- SEED, or CHAOS_SEED=SEED. A seed repeats the set-up and the faults, but not their timing.

const seed = parseSeed(process.argv[2] ?? process.env.CHAOS_SEED ?? String(randomInt(1_000_000)));
const cluster = await startThreeBrokers();
try {
  await cluster.heal();
  const verdict = await runChaos(cluster, seed, faultsOf(seed, 2), console.error);
  const { messages, unfinished, repeats, deadLetters, violations } = verdict;
  const counts = `${unfinished} unfinished, ${repeats} repeated, ${deadLetters} dead letters`;
  console.log(
    [`seed ${seed}, ${messages} messages: ${counts}, ${violations.length} broken promises`, ...violations].join("\n"),
  );
  process.exitCode = unfinished + violations.length > 0 ? 1 : 0;
} finally {
  await cluster.stop();
}

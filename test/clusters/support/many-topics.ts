import { kafkaClassPath } from "../../../src/dev/kafka-jars.js";
import { type JavaClient, QUIET_JAVA } from "../../support/java-client.js";
import { scratchFile } from "../../support/scratch.js";
import { run } from "../../support/toolchains.js";
import { range, seeded } from "../../support/until.js";
import { javaSource } from "./java.js";

const LETTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
const CREATE_TIMEOUT_MS = 300_000;

/** New topics with random names, which do not compress. Topic i holds the one message "i". */
export async function manyTopics(kafka: JavaClient, count: number, nameChars: number) {
  const random = seeded(count);
  const letter = () => LETTERS[Math.floor(random() * LETTERS.length)];
  const topics = range(count).map(() => range(nameChars).map(letter).join(""));
  const program = [javaSource("ManyTopics"), kafka.brokers, scratchFile("topics.txt", topics.join("\n"))];
  await run("java", [...QUIET_JAVA, "-XX:TieredStopAtLevel=1", "-cp", await kafkaClassPath(), ...program], {
    timeout: CREATE_TIMEOUT_MS,
  });
  return topics;
}

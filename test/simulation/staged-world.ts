import { range } from "../support/until.js";
import { LogError, missingTopic, NO_TOPIC_ID, type Texts, type Topic } from "./sublet.js";
import { UnsoundWorld } from "./unsound-world.js";

/** A world with no chance faults, in which a test stages each event itself. */
export class StagedWorld extends UnsoundWorld {
  hasTopicIds = true;
  clusterId = "memory";
  /** Topics that every broker wrongly calls missing. */
  readonly forgotten = new Set<string>();

  constructor(changes: Texts = {}) {
    super(1, { ordering: "none", rateLimit: "0", maxInFlight: "0", ...changes }, 1e6);
    const describe = this.log.describeTopics.bind(this.log);
    const disguise = (topic: Topic | LogError) =>
      topic instanceof LogError
        ? topic
        : { ...topic, clusterId: this.clusterId, id: this.hasTopicIds ? topic.id : NO_TOPIC_ID };
    this.log.describeTopics = async (names) =>
      new Map(
        [...(await describe(names))].map(([name, topic]) => [
          name,
          this.forgotten.has(name) ? missingTopic(name) : disguise(topic),
        ]),
      );
    const find = this.log.findOffsets.bind(this.log);
    this.log.findOffsets = async (ids, query) =>
      (await find(ids, query)).map((offset, at) =>
        this.forgotten.has(ids[at].topic) ? missingTopic(ids[at].topic) : offset,
      );
    const open = this.log.openReader.bind(this.log);
    this.log.openReader = () => {
      const { read, close } = open();
      return {
        close,
        read: (request, signal) =>
          this.forgotten.has(request.topic) ? Promise.reject(missingTopic(request.topic)) : read(request, signal),
      };
    };
  }

  /** For this long, every broker says that the topic does not exist. */
  forget(topic: string, forMs: number) {
    this.forgotten.add(topic);
    this.time.after(forMs, () => this.forgotten.delete(topic));
  }

  /** A new topic with `count` messages in each partition. */
  async topicWith(count: number, partitionCount = 1, name = "jobs") {
    await this.log.createTopic({ name, partitionCount, settings: {} });
    for (const partition of range(partitionCount)) this.append(count, partition, name);
  }

  deleteTopic(name = "jobs") {
    this.log.deleteTopic(name);
  }

  start(index = 0) {
    return this.startServer(`server${index}:1`);
  }

  /** How many different messages are acked while `act` runs and for two minutes after. */
  async countAcks(act: () => unknown) {
    this.acked.clear();
    await act();
    await this.time.run(120_000);
    return this.acked.size;
  }
}

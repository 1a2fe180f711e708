import { shellWord } from "../core/shell-word.js";
import type { Acl } from "../log/log-error.js";
import type { OtherGroupType } from "./facts.js";

/** Stands for a file with the credentials of someone who may change the cluster. */
export const ADMIN_FILE = "admin.properties";
/** Stands for the user's name, where only the broker can work that out. */
export const SOME_USER = "YOUR_PRINCIPAL";

const RESOURCE_FLAGS = { Topic: "--topic", Group: "--group", TransactionalId: "--transactional-id" };

export interface Resource {
  readonly type: Exclude<Acl["resource"], "Cluster">;
  readonly name: string;
  readonly isPrefix: boolean;
}

/** Writes commands for the scripts that come with Kafka. */
export class KafkaTools {
  constructor(
    private readonly bootstrap: string,
    private readonly isSecured: boolean,
    private readonly user: string,
  ) {}

  allow({ type, name, isPrefix }: Resource, operations: readonly string[]): string {
    return this.command(
      "kafka-acls.sh",
      "--add",
      "--allow-principal",
      `User:${this.user}`,
      ...operations.flatMap((operation) => ["--operation", operation]),
      RESOURCE_FLAGS[type],
      name,
      ...(isPrefix ? ["--resource-pattern-type", "prefixed"] : []),
    );
  }

  /** Shows every ACL that bears on a name, also by a prefix or by `*`. */
  listAcls(type: Resource["type"], name: string): string {
    return this.command("kafka-acls.sh", "--list", RESOURCE_FLAGS[type], name, "--resource-pattern-type", "match");
  }

  configure(topic: string, key: string, value: string | number): string {
    return this.command("kafka-configs.sh", "--alter", "--topic", topic, "--add-config", `${key}=${value}`);
  }

  createTopic(topic: string): string {
    return this.command("kafka-topics.sh", "--create", "--topic", topic);
  }

  describeTopic(topic: string): string {
    return this.command("kafka-topics.sh", "--describe", "--topic", topic);
  }

  describeGroup(group: string): string {
    return this.command("kafka-consumer-groups.sh", "--describe", "--members", "--group", group);
  }

  deleteGroup(type: OtherGroupType, group: string): string {
    return this.command(`kafka-${type}-groups.sh`, "--delete", "--group", group);
  }

  commitEarliest(group: string, topic: string): string {
    const where = ["--group", group, "--topic", topic];
    return this.command("kafka-consumer-groups.sh", "--reset-offsets", ...where, "--to-earliest", "--execute");
  }

  private command(script: string, ...words: string[]): string {
    const credentials = this.isSecured ? ["--command-config", ADMIN_FILE] : [];
    return [script, "--bootstrap-server", this.bootstrap, ...credentials, ...words].map(shellWord).join(" ");
  }
}

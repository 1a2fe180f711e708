import type { Channel } from "../channel.js";
import type { Cluster } from "../cluster.js";
import { Code, groupAcl, hasCode } from "../error-codes.js";
import { ConnectionError } from "../kafkajs/connection.js";

/** A join waits for the whole group and a commit for replication. A heartbeat must wait for neither. */
type Use = "join" | "heartbeat" | "commit";

/** The channels to one group's coordinator, found again whenever it fails or moves. */
export class Coordinator {
  /** How often it has been looked for. */
  searches = 0;
  private channels: Promise<Record<Use, Channel>> | undefined;

  constructor(
    private readonly cluster: Cluster,
    private readonly group: string,
  ) {}

  async use<T>(use: Use, exchange: (channel: Channel) => Promise<T>): Promise<T> {
    this.channels ??= this.find();
    const { channels } = this;
    const found = await channels.catch((error: unknown) => {
      if (this.channels === channels) this.channels = undefined;
      throw error;
    });
    try {
      return await exchange(found[use]);
    } catch (error) {
      const gone =
        error instanceof ConnectionError || hasCode(error, Code.NOT_COORDINATOR, Code.COORDINATOR_NOT_AVAILABLE);
      if (hasCode(error, Code.NOT_COORDINATOR)) this.cluster.askAnotherBroker();
      if (gone && this.channels === channels) this.close();
      throw error;
    }
  }

  /** Fails whatever is in flight. The next use connects again. */
  close(): void {
    void this.channels?.then(
      (found) => {
        for (const channel of Object.values(found)) channel.close();
      },
      () => undefined,
    );
    this.channels = undefined;
  }

  private async find(): Promise<Record<Use, Channel>> {
    this.searches++;
    const address = await this.cluster.findCoordinator("group", this.group, groupAcl(this.group));
    const open = (): Channel => this.cluster.openChannel(address);
    return { join: open(), heartbeat: open(), commit: open() };
  }
}

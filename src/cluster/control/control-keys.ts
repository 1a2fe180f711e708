/** The keys of the control topic. A key for each setting lets two operators change different ones at once. */
export const KEYS = {
  queue: (name: string) => `queue/${name}`,
  paused: (name: string) => `paused/${name}`,
  setting: (name: string, key: string) => `setting/${name}/${key}`,
  handledIn: (group: string) => `handled/${group}/`,
  handled: (group: string, topicId: string, partition: number) => `handled/${group}/${topicId}/${partition}`,
};

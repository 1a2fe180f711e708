/** The first release drops all of a queue's settings if it does not know one, so later ones have keys that it passes over. */
export const ADDED_SETTINGS: readonly string[] = ["delay"];

/** The keys of the control topic. A key for each setting lets two operators change different ones at once. */
export const KEYS = {
  queue: (name: string) => `queue/${name}`,
  paused: (name: string) => `paused/${name}`,
  setting: (name: string, key: string) => `${ADDED_SETTINGS.includes(key) ? "added" : "setting"}/${name}/${key}`,
  settingsOf: (name: string) => [`setting/${name}/`, `added/${name}/`],
  handledIn: (group: string) => `handled/${group}/`,
  handled: (group: string, topicId: string, partition: number) => `handled/${group}/${topicId}/${partition}`,
};

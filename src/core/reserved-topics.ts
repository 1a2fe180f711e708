/** Whether a topic is Kafka's own, or that of Sublet in this namespace. */
export function isOwnTopic(namespace: string, topic: string): boolean {
  return topic.startsWith(`_${namespace}.`) || topic.startsWith("__");
}

/** Whether a topic's name keeps it out of every `topicPattern`. That covers the topics of other servers' queues too. */
export function hasReservedName(namespace: string, topic: string): boolean {
  return isOwnTopic(namespace, topic) || /^_[\w-]+\.(control$|state$|redrive\.)|\.dlq$/.test(topic);
}

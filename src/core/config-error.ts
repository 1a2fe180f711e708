/** Settings that cannot be used. The message is all that the user needs, so it is shown without a stack. */
export class ConfigError extends Error {}

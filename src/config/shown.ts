import { type Address, formatAddress } from "../core/address.js";
import { isPemText } from "../files/pem-file.js";
import type { Form } from "./fields.js";
import type { Config } from "./schema.js";
import { SETTINGS, type Setting } from "./setting-tree.js";
import { formatDuration, formatSize } from "./units.js";

const HIDDEN = "(hidden)";

/** Every setting in force but the queues, by its key in the file, with secrets masked. */
export function shownSettings(config: Config): Record<string, string> {
  return Object.fromEntries(show(SETTINGS, config, []));
}

/** As a Kafka client's `security.protocol` would name it. */
export function kafkaProtocol({ kafka: { tls, sasl } }: Config): string {
  return `${sasl ? "SASL_" : ""}${tls ? "SSL" : "PLAINTEXT"}`;
}

function show(setting: Setting, value: unknown, path: readonly (string | number)[]): [string, string][] {
  if (value === undefined || setting.kind === "named") return [];
  const key = path.join(".");
  if (setting.kind === "value")
    return [
      [
        key,
        [value]
          .flat()
          .map((item) => textOf(setting.form, item))
          .join(","),
      ],
    ];
  if (setting.kind !== "section")
    return (value as unknown[]).flatMap((item, index) => show(setting.each, item, [...path, index]));
  const inner = [...setting.keys].flatMap(([name, each]) =>
    show(each, (value as Record<string, unknown>)[name], [...path, name]),
  );
  return setting.isSwitch ? [[key, "true"], ...inner] : inner;
}

function textOf(form: Form, value: unknown): string {
  switch (form) {
    case "secret":
      return HIDDEN;
    case "pem":
    case "key":
      return isPemText(String(value)) ? `(PEM text, ${HIDDEN.slice(1)}` : String(value);
    case "url": {
      const { origin, pathname, search } = new URL(String(value));
      return `${origin}${pathname}${search === "" ? "" : `?${HIDDEN}`}`;
    }
    case "duration":
      return formatDuration(Number(value));
    case "size":
      return formatSize(Number(value));
    case "address": {
      const { host, port } = value as Partial<Address>;
      return port === undefined ? String(host) : formatAddress({ host: String(host), port });
    }
    case "pairs":
      return Object.entries(value as object)
        .map((pair) => pair.join("="))
        .join(",");
    default:
      return String(value);
  }
}

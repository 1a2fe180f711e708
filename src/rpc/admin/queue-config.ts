import { create, type DescField, ScalarType } from "@bufbuild/protobuf";
import { type ReflectMessage, reflect } from "@bufbuild/protobuf/reflect";
import { type Duration, DurationSchema, durationFromMs, durationMs } from "@bufbuild/protobuf/wkt";
import { BackoffSchema, type QueueConfig, QueueConfigSchema } from "../../../gen/sublet/v1/admin_pb.js";
import { nearest } from "../../config/fields.js";
import { queueTexts } from "../../config/queue-texts.js";
import { parseDuration, quote } from "../../config/units.js";
import type { QueueSettings } from "../../queue/index.js";
import { invalid } from "../errors.js";

// QueueConfig's fields have the file's keys as their JSON names, so one walk converts all of them.

const BACKOFF = QueueConfigSchema.field.backoff;
const SETTINGS = [
  ...QueueConfigSchema.fields
    .filter((field) => field !== BACKOFF)
    .map((field) => ({ field, key: field.jsonName, path: field.name })),
  ...BackoffSchema.fields.map((field) => ({ field, key: `backoff.${field.jsonName}`, path: `backoff.${field.name}` })),
];

function holderOf(config: QueueConfig, field: DescField): ReflectMessage {
  return field.parent === BackoffSchema ? reflect(BackoffSchema, config.backoff) : reflect(QueueConfigSchema, config);
}

/** The masked settings as the file would write them, undefined where absent. With no mask, those that are present. */
export function configTexts(
  config: QueueConfig = create(QueueConfigSchema),
  mask?: readonly string[],
): Record<string, string | undefined> {
  const paths = SETTINGS.map(({ path }) => path);
  const unknown = mask?.find((path) => path !== "backoff" && !paths.includes(path));
  if (unknown !== undefined)
    throw invalid(`update_mask: ${quote(unknown)} is not a field. The nearest is "${nearest(unknown, paths)}"`);
  const texts: Record<string, string | undefined> = {};
  for (const { field, key, path } of SETTINGS) {
    const holder = holderOf(config, field);
    if (
      mask === undefined ? !holder.isSet(field) : !mask.includes(path) && !mask.includes(path.split(".")[0] as string)
    )
      continue;
    const value = (holder.message as unknown as Record<string, unknown>)[field.localName];
    if (!holder.isSet(field)) texts[key] = undefined;
    else texts[key] = field.message === DurationSchema ? `${durationMs(value as Duration)}ms` : String(value);
  }
  return texts;
}

export function toWireConfig(settings: QueueSettings): QueueConfig {
  const config = create(QueueConfigSchema, { backoff: {} });
  const texts = queueTexts(settings);
  for (const { field, key } of SETTINGS) {
    const text = texts[key];
    if (text === undefined) continue;
    const scalar = (item: string): unknown =>
      field.scalar === ScalarType.STRING ? item : field.scalar === ScalarType.BOOL ? item === "true" : Number(item);
    const value =
      field.fieldKind === "list"
        ? text.split(",").map(scalar)
        : field.message === DurationSchema
          ? durationFromMs(parseDuration(text))
          : scalar(text);
    (holderOf(config, field).message as unknown as Record<string, unknown>)[field.localName] = value;
  }
  return config;
}

import fc from "fast-check";
import { expect, test } from "vitest";
import {
  decodeCopy,
  decodeCopyKey,
  decodeCopyOrigin,
  encodeCopy,
  encodeCopyKey,
} from "../../src/core/checkpoint/copy-record.js";
import { SortedMap } from "../../src/core/collections/sorted-map.js";
import { MAX_SCHEDULE_MS, readDeliverAt } from "../../src/core/deliver-at.js";
import { PlainMessage } from "../../src/core/plain-message.js";
import { range, seeded } from "../support/until.js";

const NOW_MS = Date.UTC(2030, 0, 1);
const AT_MS = Date.UTC(2030, 0, 31, 8);
const read = (text: string | Buffer | null) => readDeliverAt(text === null ? null : Buffer.from(text), NOW_MS);

test.each([
  [`${AT_MS}`, AT_MS],
  [` ${AT_MS}\n`, AT_MS],
  [`${AT_MS}.0`, AT_MS],
  [`${AT_MS}.25`, AT_MS + 1],
  ["0", 0],
  [`${NOW_MS + MAX_SCHEDULE_MS}`, NOW_MS + MAX_SCHEDULE_MS],
  ["2030-01-31T08:00:00Z", AT_MS],
  ["2030-01-31t08:00:00z", AT_MS],
  ["2030-01-31 10:00:00+02:00", AT_MS],
  ["2030-01-31T02:30:00-0530", AT_MS],
  ["2030-01-31T08:00:00.5Z", AT_MS + 500],
  ["2030-01-31T08:00:00.000000001Z", AT_MS + 1],
  ["2030-01-31T07:59:60Z", AT_MS],
  ["2030-01-31T09:00+01:00[Europe/Paris]", AT_MS],
  ["1969-12-31T23:59:59Z", -1000],
])("the header %j is read", (text, atMs) => expect(read(text)).toBe(atMs));

test.each([
  [null, /has no value/],
  ["", /has no value/],
  [`${AT_MS / 1000}`, /looks like seconds/],
  [`${AT_MS / 1000}.25`, /looks like seconds/],
  [`${NOW_MS + MAX_SCHEDULE_MS + 1}`, /more than 400 days ahead$/],
  [`${AT_MS}000`, /not microseconds/],
  ["9".repeat(400), /more than 400 days|neither/],
  ["2032-01-01T00:00:00Z", /more than 400 days/],
  ["2030-01-31T08:00:00", /no time zone/],
  ["2030-02-30T08:00:00Z", /neither/],
  ["2030-01-31T25:00:00Z", /neither/],
  ["2030-01-31", /neither/],
  ["10m", /"10m", which is neither/],
  ["-1", /neither/],
  ["1.9e12", /neither/],
  [Buffer.from([0, 0, 1, 0x1b, 0xff, 0x22]), /"\\x00\\x00\\x01\\x1b\\xff\\x22"/],
])("the header %j is refused with its cause", (text, cause) =>
  expect(read(text)).toEqual({ error: expect.stringMatching(cause) }),
);

test("any header gives a time within the limit, or a short error with no control character", () => {
  const near = fc.stringMatching(/^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:\d\d)$/);
  const property = fc.property(fc.oneof(near, fc.uint8Array({ maxLength: 200 })), (value) => {
    const found = read(Buffer.from(value as string));
    if (typeof found === "number") expect(found).toBeLessThanOrEqual(NOW_MS + MAX_SCHEDULE_MS);
    else expect(found.error).toMatch(/^\P{Cc}{1,300}$/u);
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

const ORIGIN = { topicId: "AAECAwQFBgcICQoLDA0ODw", epoch: 2 ** 32 - 1 };
const plain = ({ offset, timestampMs, key, value, headers }) => {
  const hex = (bytes) => bytes && Buffer.from(bytes).toString("hex");
  return [
    offset,
    timestampMs,
    hex(key),
    hex(value),
    headers.map((each) => [each.key, hex(each.rawKey), hex(each.value)]),
  ];
};

test("a copy reads back as it was, and no damaged one does", () => {
  const bytes = fc.option(fc.uint8Array({ maxLength: 200 }));
  const name = fc.constantFrom(
    { key: "" },
    { key: "é" },
    { key: "\ufffd" },
    { key: "\ufffd", rawKey: Buffer.of(0xff) },
  );
  const headers = fc.array(
    fc.tuple(name, bytes).map(([each, value]) => ({ ...each, value })),
    { maxLength: 4 },
  );
  const timestamp = fc.constantFrom(-1, 0, NOW_MS, 2 ** 63, -(2 ** 40));
  const property = fc.property(
    fc.record({ key: bytes, value: bytes, headers }),
    timestamp,
    fc.nat(),
    (content, timestampMs, damage) => {
      const message = new PlainMessage(2 ** 40, timestampMs, content);
      const stored = encodeCopy(ORIGIN, message);
      const copy = decodeCopy(message.offset, stored);
      expect([plain(copy as never), decodeCopyOrigin(stored)]).toEqual([plain(message), ORIGIN]);
      stored[damage % stored.length] ^= 1 << (damage % 8);
      expect([decodeCopy(0, stored), decodeCopy(0, stored.subarray(0, damage % 8))]).toEqual([undefined, undefined]);
    },
  );
  fc.assert(property, { seed: 2, numRuns: 500 });
});

test("the stored sample of a copy still opens", () => {
  const key = '["copy","sublet.q","orders",2,41]';
  expect(encodeCopyKey(decodeCopyKey(key) as never)).toBe(key);
  expect(decodeCopyKey(key)).toEqual({ group: "sublet.q", topic: "orders", partition: 2, offset: 41 });
  const value = Buffer.from("Af////8PEQABAgMEBQYHCAkKCwwNDg9Ce42sW0AAAAECaAECawCt4KdE", "base64");
  expect(decodeCopyOrigin(value)).toEqual(ORIGIN);
  expect(plain(decodeCopy(41, value) as never)).toEqual([41, NOW_MS, "6b", null, [["h", undefined, ""]]]);
});

test.each(range(3))("a sorted map agrees with a Map (seed %i)", (seed) => {
  const random = seeded(seed);
  const [map, model] = [new SortedMap(), new Map<number, number>()];
  for (const step of range(20_000)) {
    const key = step < 1500 && seed === 0 ? step * 2 : Math.floor(random() * 4000);
    expect(map.get(key)).toBe(model.get(key));
    if (step % 200 === 0)
      expect([map.next(key), map.size]).toEqual([
        Math.min(...[...model.keys()].filter((each) => each >= key)),
        model.size,
      ]);
    if (step < 1500 || random() < (step < 8000 ? 0.7 : 0.002)) for (const each of [map, model]) each.set(key, step);
    else for (const each of [map, model]) each.delete(key);
  }
});

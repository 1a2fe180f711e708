import { defineConfig } from "vitest/config";

// Timeouts are generous: they only end a test that has already failed.
const slow = { testTimeout: 180_000, hookTimeout: 300_000 };
const onKafka = { ...slow, globalSetup: "test/support/global-setup.ts" };

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      { test: { name: "unit", include: ["test/unit/**/*.test.ts"], ...slow, sequence: { groupOrder: 0 } } },
      { test: { name: "kafka", include: ["test/kafka/**/*.test.ts"], ...onKafka, sequence: { groupOrder: 1 } } },
      { test: { name: "faults", include: ["test/faults/**/*.test.ts"], ...slow, sequence: { groupOrder: 2 } } },
      { test: { name: "conformance", include: ["test/conformance/*.test.ts"], ...onKafka, maxConcurrency: 3 } },
      { test: { name: "interop", include: ["test/interop/**/*.test.ts"], ...onKafka, hookTimeout: 900_000 } },
      { test: { name: "compat", include: ["test/compat/**/*.test.ts"], ...onKafka, hookTimeout: 900_000 } },
      {
        test: { name: "clusters", include: ["test/clusters/**/*.test.ts"], testTimeout: 900_000, hookTimeout: 900_000 },
      },
    ],
  },
});

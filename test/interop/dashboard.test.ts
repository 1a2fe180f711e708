import { type Browser, chromium } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { NackAction } from "../../src/worker/index.js";
import { uniqueName } from "../support/java-client.js";
import { acker, ids } from "../support/puller.js";
import { kafka, serve } from "../support/shared-kafka.js";
import { systemTool } from "../support/toolchains.js";

const MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>';
let browser: Browser;
beforeAll(async () => {
  browser = await chromium.launch({ executablePath: await systemTool("chromium") });
});
afterAll(() => browser?.close());

async function open(url: string) {
  const page = await browser.newPage();
  page.setDefaultTimeout(90_000);
  const faults: string[] = [];
  page.on("pageerror", ({ message }) => faults.push(message));
  page.on("console", (line) => /Content Security|Trusted/.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  const response = await page.goto(url);
  expect(response?.headers()["content-security-policy"]).toContain("default-src 'none'");
  return page;
}

test("by keyboard: find the stuck message, skip it, see lag reach 0, and redrive a dead letter whose markup stays text", async () => {
  const queue = await kafka.createTopic();
  await kafka.produce(
    queue,
    ["done", "stuck", MARKUP, "done"].map((value) => ({ key: MARKUP, value })),
  );
  const server = await serve(queue, { lease: "10m" }, { namespace: uniqueName() });
  const worker = acker(
    server,
    { queue, workerId: MARKUP },
    ({ topic, offset }) => topic === queue && (offset === 1n || offset === 2n),
  );
  await server.dispatch.nack({
    leaseIds: ids((await worker.got(4)).slice(2, 3)),
    action: NackAction.REJECT,
    error: MARKUP,
  });

  const page = await open(server.url);
  const press = (name: string) => page.getByRole("button", { name, exact: true }).press("Enter");
  await page.getByRole("link", { name: queue }).press("Enter");
  await page.getByText(`has held offset 1 of ${queue}-0`).waitFor();
  await press(`Skip offset 1 of ${queue}-0`);
  await page.getByRole("dialog").getByText("Skip 1 message").waitFor();
  await press("Confirm");
  await page.locator('[data-figure="Lag"]', { hasText: /^0$/ }).waitFor();

  await page.getByRole("region", { name: "Dead letters" }).getByText(MARKUP).first().waitFor();
  expect([await page.locator("main img, main b").count(), await page.title()]).toEqual([0, `${queue} · Sublet`]);
  await press("Redrive dead letter 0:0");
  await press("Confirm");
  expect(Buffer.from((await worker.got(5))[4].value ?? []).toString()).toBe(MARKUP);
  await page.getByText("There are no dead letters.").waitFor();

  await press("Pause");
  await page.getByText("An operator has paused the queue").waitFor();
  await server.signal("SIGKILL");
  await page.getByText("Disconnected").waitFor();
});

test("scheduled messages are shown apart, and one can be run now", async () => {
  const queue = await kafka.createTopic();
  const server = await serve(queue);
  await server.dispatch.publish({
    topic: queue,
    messages: [{ key: Buffer.from(MARKUP), delay: { seconds: 5n * 3600n } }],
  });
  const worker = acker(server, { queue });
  const page = await open(server.url);
  await page.getByRole("link", { name: queue }).click();
  const card = page.getByRole("region", { name: "Scheduled" });
  await card.getByText(/^1, the next at /).waitFor();
  await card.getByText(MARKUP).waitFor();
  await page.locator('[data-figure="Time to drain"]', { hasText: "Nothing is due" }).waitFor();
  await card.getByRole("button", { name: `Run offset 0 of ${queue}-0 now` }).click();
  await page.getByRole("button", { name: "Confirm" }).click();
  expect(await worker.got(1)).toMatchObject([{ offset: 0n, attempt: 1 }]);
});

test("with auth it asks for a token, and shows only what that may see", async () => {
  const [queue, token] = [await kafka.createTopic(), "the-test-token"];
  const queues = { [queue]: { topics: queue }, hidden: { topics: queue, group: uniqueName() } };
  const server = await serve(
    queue,
    {},
    { queues, auth: { tokens: [{ name: "t", secret: token, grants: [`view:${queue}`] }] } },
  );
  const page = await open(server.url);
  const signIn = async (text: string) => {
    await page.getByLabel("Token").fill(text);
    await page.keyboard.press("Enter");
  };
  await signIn("wrong");
  await page.getByText("That did not work").waitFor();
  await signIn(token);
  await page.getByRole("link", { name: queue }).waitFor();
  expect(await page.getByRole("link", { name: "hidden" }).count()).toBe(0);
  await page.getByRole("link", { name: queue }).click();
  await page.getByText("they need the admin grant").waitFor();
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.getByLabel("Token").waitFor();
});

import { act } from "./actions.js";
import { CallError, session } from "./api.js";
import { type Child, h, patch } from "./dom.js";
import { overview } from "./overview.js";
import { queuePage } from "./queue-page.js";

const REFRESH_MS = 2000;
/** A queue that is slow to describe is asked less often, so that an open page costs the server little. */
const REST_FACTOR = 20;
const MAX_REFRESH_MS = 10_000;
const NOTICE_MS = 6000;

const byId = (id: string): HTMLElement => document.getElementById(id) as HTMLElement;
const page = byId("page");
let latest = 0;
let timer: number | undefined;
let noticeTimer: number | undefined;

function currentQueue(): string | undefined {
  return /^#\/queues\/([\w.-]+)$/.exec(location.hash)?.[1];
}

function signIn(why: string | undefined): Child {
  return h(
    "form.card.sign-in",
    {},
    h("h1", {}, "Sign in"),
    h("label", { for: "token" }, "Token"),
    h("input", { id: "token", type: "password", autocomplete: "off", required: "", pattern: "[ -~]+" }),
    h("span.quiet", { role: "alert" }, why ?? "It is kept only until this tab closes."),
    h("button.primary", { type: "submit" }, "Sign in"),
  );
}

function showConnection(tone: string, text: string): void {
  patch(byId("connection"), h(`span.pill.${tone}`, {}, text));
  page.classList.toggle("stale", tone === "bad");
  byId("sign-out").hidden = session.token === null;
}

async function refresh(): Promise<void> {
  clearTimeout(timer);
  const [turn, queue, startedAtMs] = [++latest, currentQueue(), performance.now()];
  const view = await (queue === undefined ? overview() : queuePage(queue)).catch((error: Error) => error);
  if (turn !== latest) return;
  document.title = queue === undefined ? "Sublet" : `${queue} · Sublet`;
  if (view instanceof CallError && view.code === "unauthenticated") {
    patch(page, signIn(session.token === null ? undefined : `That did not work: ${view.message}.`));
    session.token = null;
    showConnection("", "Signed out");
    byId("token").focus();
    return;
  }
  if (view instanceof CallError && view.code === "disconnected") showConnection("bad", "Disconnected. Trying again…");
  else {
    patch(
      page,
      view instanceof Error ? h("p.card.empty", {}, view.message, h("a", { href: "#/" }, "All queues")) : view,
    );
    showConnection("good", "Live");
  }
  const restMs = Math.min(MAX_REFRESH_MS, Math.max(REFRESH_MS, (performance.now() - startedAtMs) * REST_FACTOR));
  if (!document.hidden) timer = setTimeout(refresh, view instanceof Error ? REFRESH_MS : restMs);
}

document.addEventListener("click", async ({ target }) => {
  // A copy, since a refresh may give the button to another message while a question is open.
  const data = { ...(target as Element).closest<HTMLElement>("[data-action]")?.dataset };
  if (data.action === undefined) return;
  if (data.action === "sign-out") {
    session.token = null;
    location.reload();
  }
  const notice = await act(currentQueue() ?? "", data).catch((error: Error) => error.message);
  if (notice === undefined) return;
  byId("notice").textContent = notice;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => byId("notice").replaceChildren(), NOTICE_MS);
  void refresh();
});
document.addEventListener("submit", (event) => {
  event.preventDefault();
  session.token = (byId("token") as HTMLInputElement).value.trim();
  void refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("hashchange", () => {
  patch(page, h("p.empty", {}, "Loading…"));
  void refresh();
});
void refresh();

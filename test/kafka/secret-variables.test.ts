// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are the references of a configuration file
import { Code } from "@connectrpc/connect";
import { expect, onTestFinished, test } from "vitest";
import { connect } from "../../src/worker/index.js";
import { ServerProcess } from "../support/server-process.js";
import { brokers, kafka, serve } from "../support/shared-kafka.js";

const authOf = (...secrets: unknown[]) => ({
  tokens: secrets.map((secret, index) => ({ name: `token-${index}`, secret, grants: ["admin:*"] })),
});

test("the token is the variable's value or its default, and never the text of the reference", async () => {
  const queue = await kafka.createTopic();
  const auth = authOf("${OPS_TOKEN:-changeme}", "${NO_SUCH_TOKEN:-the-default}", { asIs: "$REALLY_THIS" });
  const { url } = await serve(queue, {}, { auth, env: { OPS_TOKEN: "from-the-variable" } });
  const call = (token: string) => {
    const { admin, close } = connect({ server: url, token });
    return admin.getLag({ queue }).finally(close);
  };
  for (const token of ["from-the-variable", "the-default", "$REALLY_THIS"]) await call(token);
  for (const token of ["${OPS_TOKEN:-changeme}", "changeme", "${NO_SUCH_TOKEN:-the-default}"])
    await expect(call(token)).rejects.toMatchObject({ code: Code.Unauthenticated });
});

test("a server does not start with $NAME as a token", async () => {
  const server = new ServerProcess({ brokers, auth: authOf("$OPS_TOKEN"), env: { OPS_TOKEN: "from-the-variable" } });
  onTestFinished(async () => void (await server.signal("SIGKILL")));
  await expect(server.listening()).rejects.toThrow(/ended with 1: .*auth\.tokens\.secret: .*"\$\{NAME\}"/);
});

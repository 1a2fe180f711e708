import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { delimiter, join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { kafkaClassPath } from "../../src/dev/kafka-jars.js";
import { KafkaNode, newClusterId, singleNodeProperties } from "../../src/dev/kafka-node.js";
import { connect, NackAction } from "../../src/worker/index.js";
import { authority } from "../support/certificates.js";
import { JavaClient, startJavaClient } from "../support/java-client.js";
import { QUICK_START } from "../support/local-kafka.js";
import { signerOfMskToken } from "../support/msk-token.js";
import { freePort } from "../support/ports.js";
import { scratchFolder } from "../support/scratch.js";
import { CLI } from "../support/server-process.js";
import { ROOT, run } from "../support/toolchains.js";
import { eventually, until } from "../support/until.js";

const SECURITY = "org.apache.kafka.common.security";
const PASSWORD = 'hunter2\\"; #x';
const REGION = "eu-west-1";
const AWS_KEYS = { AKIAVARIABLES: "hunter2-variables", AKIAPROFILE: "hunter2-profile", ASIAROLE: "hunter2-role" };

/** An OAuth endpoint, AWS's token service, and the judge of the broker's OAUTHBEARER sign-ins. */
async function startCloud() {
  const signers = new Set<string>();
  const server = createServer(async (request, response) => {
    const body = await text(request);
    if (request.url === "/token") {
      const isKnown = request.headers.authorization === `Basic ${btoa("id:hunter2+/=")}`;
      response.end(JSON.stringify(isKnown ? { access_token: "hunter2-token", expires_in: 900 } : {}));
    } else if (request.url === "/judge") {
      const [token, ...extensions] = body.split("\n");
      const signer = signerOfMskToken(token, REGION, AWS_KEYS);
      if (signer !== undefined) signers.add(signer);
      const hasPool =
        token === "hunter2-token" && extensions.sort().join() === "identityPoolId=pool-2,logicalCluster=lkc-1";
      response.writeHead(signer !== undefined || hasPool ? 204 : 403).end();
    } else {
      const expiry = new Date(Date.now() + 3_600_000).toISOString();
      const key = `<AccessKeyId>ASIAROLE</AccessKeyId><SecretAccessKey>${AWS_KEYS.ASIAROLE}</SecretAccessKey>`;
      const credentials = `<Credentials>${key}<SessionToken>s</SessionToken><Expiration>${expiry}</Expiration></Credentials>`;
      response.end(`<AssumeRoleResponse><AssumeRoleResult>${credentials}</AssumeRoleResult></AssumeRoleResponse>`);
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, signers };
}

/** A broker with a listener that wants a client certificate, and one that wants SASL over TLS. */
async function startCluster(folder: string, ca: string, own: { cert: string; key: string }, judge: string) {
  const [jars, open, mutual, sasl, controller] = await Promise.all([
    kafkaClassPath(),
    freePort(),
    freePort(),
    freePort(),
    freePort(),
  ]);
  await run("javac", ["-proc:none", "-cp", jars, "-d", folder, join(ROOT, "test/support/AskingValidator.java")]);
  writeFileSync(join(folder, "broker.pem"), `${readFileSync(own.key)}${readFileSync(own.cert)}`);
  const listeners = `PLAINTEXT://127.0.0.1:${open},SSL://127.0.0.1:${mutual},SASL_SSL://127.0.0.1:${sasl},CONTROLLER://127.0.0.1:${controller}`;
  const node = new KafkaNode({
    classPath: [jars, folder].join(delimiter),
    clusterId: newClusterId(),
    javaFlags: QUICK_START,
    formatFlags: ["--add-scram", `SCRAM-SHA-512=[name=sublet,password=${PASSWORD}]`],
    properties: {
      ...singleNodeProperties(open, controller),
      listeners,
      "advertised.listeners": listeners,
      "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
      "ssl.keystore.type": "PEM",
      "ssl.keystore.location": join(folder, "broker.pem"),
      "ssl.truststore.type": "PEM",
      "ssl.truststore.location": ca,
      "listener.name.ssl.ssl.client.auth": "required",
      "sasl.enabled.mechanisms": "SCRAM-SHA-512,OAUTHBEARER",
      "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": `${SECURITY}.scram.ScramLoginModule required;`,
      "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": `${SECURITY}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker" judge="${judge}";`,
      "listener.name.sasl_ssl.oauthbearer.sasl.server.callback.handler.class": "AskingValidator",
    },
  });
  const java = startJavaClient();
  onTestFinished(() => Promise.all([java.then((client) => client.stop()), node.destroy()]).then(() => {}));
  const [{ port }] = await Promise.all([java, node.start()]);
  const kafka = new JavaClient(`127.0.0.1:${open}`, port);
  await until(() => kafka.commits("any"));
  return { kafka, open, mutual, sasl };
}

test("one line reaches a secured cluster, with a client's file in either dialect or with variables alone", {
  timeout: 500_000,
}, async () => {
  const cwd = scratchFolder();
  const { ca, issue } = await authority();
  const [own, client, cloud] = await Promise.all([issue("broker"), issue("client"), startCloud()]);
  const pass = "hunter2";
  const [{ kafka, open, mutual, sasl }] = await Promise.all([
    startCluster(cwd, ca, own, `${cloud.url}/judge`),
    run("keytool", ["-importcert", "-noprompt", "-file", ca, "-storepass", pass, "-keystore", "trust.p12"], { cwd }),
    run(
      "openssl",
      ["pkcs12", "-export", "-in", client.cert, "-inkey", client.key, "-passout", `pass:${pass}`, "-out", "key.p12"],
      { cwd },
    ),
  ]);
  writeFileSync(
    join(cwd, "aws"),
    `[work]\naws_access_key_id=AKIAPROFILE\naws_secret_access_key=${AWS_KEYS.AKIAPROFILE}\n`,
  );
  // The credentials are explicit, and nothing of this machine's or of a cloud's is looked at.
  const aws = {
    AWS_EC2_METADATA_DISABLED: "true",
    AWS_ENDPOINT_URL: cloud.url,
    AWS_CONFIG_FILE: join(cwd, "absent"),
    AWS_SHARED_CREDENTIALS_FILE: join(cwd, "aws"),
    AWS_ACCESS_KEY_ID: "AKIAVARIABLES",
    AWS_SECRET_ACCESS_KEY: AWS_KEYS.AKIAVARIABLES,
    AWS_REGION: REGION,
  };

  let count = 0;
  async function serve(properties: string | undefined, variables = {}) {
    const [topic, port] = [`orders${count++}`, await freePort()];
    await kafka.createTopic({ topic });
    await kafka.fill(topic, 1);
    if (properties !== undefined) writeFileSync(join(cwd, `${topic}.properties`), properties);
    const file = properties === undefined ? [] : ["--kafka-config", join(cwd, `${topic}.properties`)];
    const child = spawn(process.execPath, [CLI, "serve", ...file, "--topic", topic, "--max-attempts", "1"], {
      env: { SUBLET_LISTEN: String(port), ...aws, ...variables },
    });
    onTestFinished(() => void child.kill("SIGKILL"));
    let output = "";
    for (const stream of [child.stdout, child.stderr])
      stream.on("data", (chunk) => {
        output += chunk;
      });
    const says = async (words: string) => {
      await eventually(() => expect(output).toContain(words));
      expect(output).not.toMatch(/hunter2|^[^{\n]/m);
    };
    return { topic, says, stop: () => child.kill("SIGKILL"), server: `http://127.0.0.1:${port}` };
  }
  async function works(properties: string | undefined, variables = {}) {
    const { topic, server, says, stop } = await serve(properties, variables);
    await says("listening");
    const { dispatch } = connect({ server });
    const { id } = await until(async () => (await dispatch.receive({ queue: topic })).leases[0]);
    await dispatch.nack({ leaseIds: [id], action: NackAction.RETRY });
    await eventually(async () => expect((await kafka.commits(`sublet.${topic}`))[`${topic}-0`].offset).toBe(1));
    await says("");
    stop();
  }
  async function fails(why: string, properties: string, variables = {}) {
    const { says, stop } = await serve(properties, variables);
    await says(why);
    stop();
  }

  const trust = `ssl.truststore.location=trust.p12\nssl.truststore.password=${pass}\n`;
  const signingIn = `bootstrap.servers=127.0.0.1:${sasl}\nsecurity.protocol=SASL_SSL\n${trust}`;
  const scram = String.raw`${signingIn}sasl.mechanism=SCRAM-SHA-512
sasl.jaas.config=${SECURITY}.scram.ScramLoginModule required \
  username="sublet" password="hunter2\\\\\\"; #x";`;
  const certified = `bootstrap.servers=127.0.0.1:${mutual}\nsecurity.protocol=SSL\n${trust}`;
  const oauth = `${signingIn}sasl.mechanism=OAUTHBEARER\nsasl.oauthbearer.token.endpoint.url=${cloud.url}/token
sasl.jaas.config=${SECURITY}.oauthbearer.OAuthBearerLoginModule required clientId="id" clientSecret="hunter2+/=" extension_logicalCluster="lkc-1"`;
  const iam = `${signingIn}sasl.mechanism=AWS_MSK_IAM\nsasl.jaas.config=software.amazon.msk.auth.iam.IAMLoginModule required`;
  const byName = scram.replace("127.0.0.1", "localhost");

  await Promise.all([
    works(scram),
    works(`${certified}ssl.keystore.location=key.p12\nssl.keystore.password=${pass}`),
    works(
      `bootstrap.servers=127.0.0.1:${mutual}\nsecurity.protocol=ssl\nssl.ca.location=${ca}\nssl.certificate.location=${client.cert}\nssl.key.location=${client.key}`,
    ),
  ]);
  await Promise.all([
    works(`${oauth} extension_identityPoolId="pool-2";`),
    works(`${byName}\nssl.endpoint.identification.algorithm=\nssl.truststore.location=${own.cert}`),
    works(undefined, {
      SUBLET_BROKERS: `SASL_SSL://127.0.0.1:${sasl}`,
      SUBLET_KAFKA_TLS_CA: readFileSync(ca, "utf8"),
      SUBLET_KAFKA_SASL_MECHANISM: "SCRAM-SHA-512",
      SUBLET_KAFKA_SASL_USERNAME: "sublet",
      SUBLET_KAFKA_SASL_PASSWORD: PASSWORD,
    }),
  ]);
  await Promise.all([
    works(`${iam};`),
    works(`${iam} awsProfileName="work";`),
    works(`${iam} awsRoleArn="arn:aws:iam::1:role/r";`),
  ]);
  expect([...cloud.signers].sort()).toEqual(Object.keys(AWS_KEYS).sort());

  await Promise.all([
    fails("refused the credentials in kafka.sasl", `${oauth};`),
    fails("refused the credentials in kafka.sasl", `${iam};`, { AWS_SECRET_ACCESS_KEY: "wrong" }),
    fails("AWS gave no credentials for kafka.sasl", `${iam} awsProfileName="absent";`),
    fails("its certificate is for another host name", byName),
  ]);
  await Promise.all([
    fails("its certificate is from a CA that is not trusted here", scram.replace(trust, "")),
    fails("it wants a client certificate", certified),
    fails("as a port without TLS does", `bootstrap.servers=SSL://127.0.0.1:${open}`),
    fails("kafka.tls is missing", `bootstrap.servers=127.0.0.1:${mutual}`),
  ]);
});

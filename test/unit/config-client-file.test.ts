// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are placeholders in a client's file
import fc from "fast-check";
import { expect, test } from "vitest";
import { scratchFile } from "../support/scratch.js";
import { loaded, refusalOf } from "../support/settings.js";

const SECURITY = "org.apache.kafka.common.security";
const START = "bootstrap.servers=a:1,b:2\nsecurity.protocol=SASL_SSL\n";
const jaas = (options: string, module = "scram.ScramLoginModule") =>
  `sasl.jaas.config=${SECURITY}.${module} required ${options};`;
const JAVA = `${START}sasl.mechanism=SCRAM-SHA-512\n${jaas('username="u" password="hunter2"')}\n`;
const OAUTH = `${START}sasl.mechanism=OAUTHBEARER\nsasl.oauthbearer.token.endpoint.url=https://id.example/t\n`;
const LIBRDKAFKA =
  "metadata.broker.list=a:1,b:2\nsecurity.protocol=sasl_ssl\nsasl.mechanisms=SCRAM-SHA-512\nsasl.username=u\n";
const clean = (sasl: object) => loaded({ file: JSON.stringify({ kafka: { brokers: "a:1,b:2", tls: true, sasl } }) });

test.each<[string, string | Buffer]>([
  ["Java's", JAVA],
  ["librdkafka's", `${LIBRDKAFKA}sasl.password=hunter2`],
  ["both at once", `${JAVA}sasl.username=u\nsasl.password=hunter2`],
  [
    "continued lines, with a space after a backslash",
    JAVA.replace(" username", " \\\n    username").replace(" password", " \\ \n\tpassword"),
  ],
  ["single quotes, none, and no semicolon", JAVA.replace('"u"', "'u'").replace('"hunter2";', "hunter2")],
  [
    "what Java's Properties.store writes",
    JAVA.replaceAll(":", "\\:")
      .replace(/(name|word)=/g, "$1\\=")
      .replace("hunter2", "hunter\\u0032"),
  ],
  ["colons, spaces and comments", `! a comment\n  # another \\\n${JAVA.replace(/^([\w.]+)=(.*)/gm, "  $1 : $2  ")}`],
  [
    "CRLF and a mark, in UTF-16",
    Buffer.from(`\ufeff${JAVA.replace(" pass", " \\\n pass").replaceAll("\n", "\r\n")}`, "utf16le"),
  ],
  [
    "a Latin-1 comment and no-break spaces",
    Buffer.from(`# für\n${JAVA.replaceAll(" ", "\u00a0").replace("protocol=", "protocol\u00a0=\u00a0")}`, "latin1"),
  ],
  ["the protocol in the addresses", JAVA.replace("a:1", "SASL_SSL://a:1").replace(/security.protocol.*/, "")],
  ["listeners' names in the addresses", JAVA.replace("a:1,b:2", "EXTERNAL://a:1,PLAINTEXT://b:2")],
  ["comments in the JAAS line", JAVA.replace(" password", " /* mine */ password").replace(";", "; // prod")],
  ["a key twice", `security.protocol=PLAINTEXT\n${JAVA}`],
])("a client file in this form gives the same as settings: %s", (_, client) => {
  expect(loaded({ client })).toEqual(clean({ mechanism: "scram-sha-512", username: "u", password: "hunter2" }));
});

test("any password comes through either dialect whole", () => {
  const passwords = fc
    .string({ unit: fc.constantFrom(..."\\\"';= #!:$%nuü"), maxLength: 8 })
    .map((text) => `p${text}q`);
  const escaped = (text: string) => text.replace(/[\\"]/g, "\\$&");
  fc.assert(
    fc.property(passwords, (password) => {
      const java = JAVA.replace("hunter2", () => escaped(password).replaceAll("\\", "\\\\"));
      for (const client of [java, `${LIBRDKAFKA}sasl.password=${password}`])
        expect(loaded({ client }).kafka.sasl?.password).toBe(password);
    }),
    { seed: 1, numRuns: 100 },
  );
});

test("the spaces inside JAAS's quotes are kept, and a variable can still replace the password", () => {
  const client = JAVA.replace("hunter2", " hunter2 ");
  expect(loaded({ client }).kafka.sasl?.password).toBe(" hunter2 ");
  expect(loaded({ client, variables: { SUBLET_KAFKA_SASL_PASSWORD_AS_IS: "b" } }).kafka.sasl?.password).toBe("b");
});

test("a backslash and a space before security.protocol do not hide it", () => {
  expect(loaded({ client: "bootstrap.servers=a:1\nclient.id=a\\ \nsecurity.protocol=SSL" }).kafka.tls).toBeDefined();
});

test("a client's file that asks for the host name check gets it, and extensions from both dialects add up", () => {
  const client = `${OAUTH}ssl.endpoint.identification.algorithm=https\nsasl.oauthbearer.extensions=a=b\\,c
${jaas("clientId=i clientSecret=s extension_d=e", "oauthbearer.OAuthBearerLoginModule")}`;
  expect(loaded({ client, file: "kafka.tls.verifyHostname: false" }).kafka).toMatchObject({
    tls: { verifyHostname: true },
    sasl: { extensions: { a: "b,c", d: "e" } },
  });
});

test.each([
  `${OAUTH}sasl.login.callback.handler.class=${SECURITY}.oauthbearer.secured.OAuthBearerLoginCallbackHandler
${jaas("clientId='id' clientSecret='s' scope='k' extension_logicalCluster='lkc-1' extension_identityPoolId='pool-2'", "oauthbearer.OAuthBearerLoginModule")}`,
  `${OAUTH}sasl.oauthbearer.client.credentials.client.id=id\nsasl.oauthbearer.client.credentials.client.secret=s\nsasl.oauthbearer.scope=k
${jaas("extension_logicalCluster=lkc-1 extension_identityPoolId=pool-2", "oauthbearer.OAuthBearerLoginModule")}`,
  `${OAUTH}sasl.oauthbearer.method=oidc\nsasl.oauthbearer.client.id=id\nsasl.oauthbearer.client.secret=s\nsasl.oauthbearer.scope=k
sasl.oauthbearer.extensions=logicalCluster=lkc-1,identityPoolId=pool-2`,
  `${START}sasl.mechanism=OAUTHBEARER\nsasl.login.callback.handler.class=io.strimzi.kafka.oauth.client.JaasClientOauthLoginCallbackHandler
${jaas('oauth.client.id="id" oauth.client.secret="s" oauth.scope="k" oauth.token.endpoint.uri="https://id.example/t" oauth.sasl.extension.logicalCluster="lkc-1" oauth.sasl.extension.identityPoolId="pool-2"', "oauthbearer.OAuthBearerLoginModule")}`,
])("OAuth, with its extensions (%#)", (client) => {
  const extensions = { logicalCluster: "lkc-1", identityPoolId: "pool-2" };
  const sasl = {
    username: "id",
    password: "s",
    scope: "k",
    tokenUrl: "https://id.example/t",
    urlEncode: false,
    extensions,
  };
  expect(loaded({ client })).toEqual(clean({ mechanism: "oauthbearer", ...sasl }));
});

test("a token endpoint that is a file", () => {
  const tokenFile = scratchFile("token", "t");
  expect(loaded({ client: OAUTH.replace("https://id.example/t", `file://${tokenFile}`) })).toEqual(
    clean({ mechanism: "oauthbearer", tokenFile }),
  );
});

test("MSK's IAM in both of AWS's forms, with the region from the brokers or else from AWS_REGION", () => {
  const aws = "software.amazon.msk.auth.iam";
  const variables = { AWS_REGION: "us-east-2" };
  const own = `${START}sasl.mechanism=AWS_MSK_IAM\nsasl.jaas.config=${aws}.IAMLoginModule required awsProfileName="p";\nsasl.client.callback.handler.class=${aws}.IAMClientCallbackHandler`;
  expect(loaded({ client: own, variables })).toEqual(
    clean({ mechanism: "aws-msk-iam", profile: "p", region: "us-east-2" }),
  );
  expect(refusalOf({ client: own })).toContain("needs a region");
  const oauth = `${START}sasl.mechanism=OAUTHBEARER\nsasl.login.callback.handler.class=${aws}.IAMOAuthBearerLoginCallbackHandler`;
  for (const brokers of [
    "b-1.x.abc.c2.kafka.eu-west-1.amazonaws.com:9098",
    "boot-a.c1.kafka-serverless.eu-west-1.amazonaws.com:9098",
  ])
    expect(loaded({ client: oauth, flags: { brokers }, variables }).kafka.sasl).toEqual({
      mechanism: "aws-msk-iam",
      region: "eu-west-1",
    });
  const file = "kafka: { brokers: a, sasl: { mechanism: AWS_MSK_IAM } }";
  expect(loaded({ file, variables }).kafka.tls).toBeDefined();
  expect(refusalOf({ file: `${file}\nkafka.tls: false`, variables })).toContain("aws-msk-iam needs TLS");
});

test.each([
  ["ssl.endpoint.identification.algorithm=", { verifyHostname: false }],
  ["ssl.endpoint.identification.algorithm=none", { verifyHostname: false }],
  [
    "ssl.endpoint.identification.algorithm=HTTPS\nssl.ca.location=probe\nssl.enabled.protocols=TLSv1.2,TLSv1",
    { verifyHostname: true },
  ],
  ["ssl.enabled.protocols=TLSv1.3", { verifyHostname: true, minVersion: "TLSv1.3" }],
])("%s is honoured", (line, tls) => {
  expect(loaded({ client: JAVA + line }).kafka.tls).toEqual(tls);
});

test.each([
  [
    `${JAVA}ssl.cipher.suites=TLS_AES_256_GCM_SHA384`,
    ":5: ssl.cipher.suites: is a security setting that Sublet cannot honour",
  ],
  [`${JAVA}ssl.crl.location=x`, ":5: ssl.crl.location: is a security setting"],
  [`${JAVA}ssl.truststore.locaton=x`, ":5: ssl.truststore.locaton: is a security setting"],
  [`${JAVA}security.providers=x`, ":5: security.providers: is a security setting"],
  [`${JAVA}enable.ssl.certificate.verification=false`, "Sublet always checks the broker's certificate"],
  [`${JAVA}ssl.enabled.protocols=TLSv1.1`, "speaks only TLSv1.2 and TLSv1.3"],
  [`${JAVA}ssl.keystore.type=PKCS11`, "ssl.keystore.type: Sublet reads only PEM and PKCS12"],
  [`${JAVA}ssl.truststore.location=/absent`, ":5: ssl.truststore.location: kafka.tls.truststore: cannot read /absent"],
  [
    `${JAVA}sasl.login.callback.handler.class=com.example.Mine`,
    "sasl.login.callback.handler.class: Sublet cannot run a Java class",
  ],
  [`${JAVA}sasl.password=hunter22`, "sasl.password: differs from sasl.jaas.config (password)"],
  [JAVA.replace("SCRAM-SHA-512", "GSSAPI"), ":3: sasl.mechanism: is not supported"],
  [JAVA.replace(/sasl.mechanism.*/, ""), "with no sasl.mechanism, Kafka's clients use Kerberos"],
  [JAVA.replace(";", ' tokenauth="true";'), "sasl.jaas.config (tokenauth): Sublet cannot honour this option"],
  [JAVA.replace("ScramLoginModule", "Krb5LoginModule"), "cannot run the login module"],
  [JAVA.replace(SECURITY, "com.example"), "cannot run the login module"],
  [JAVA.replace('"hunter2"', "a hunter2=b"), "(option number 3): Sublet cannot honour"],
  [JAVA.replace('"hunter2"', "{{ hunter2 }}"), "is a placeholder"],
  [JAVA.replace(/config=.*/, () => "config=${env:hunter2}"), "is a placeholder"],
  [`${JAVA.trim()} // prod \\\nssl.truststore.location=x`, "sasl.jaas.config: cannot be read"],
  ["bootstrap.servers: a:1\nclient.id: a\\\nsecurity.protocol: SSL", "a security setting is inside"],
  ["bootstrap.servers=a:1\nexport KAFKA_SECURITY_PROTOCOL=SSL", "a security setting is inside"],
  ["bootstrap.servers=a:1\nsecurity.protocol=", "security.protocol: must be PLAINTEXT"],
  [JAVA.replaceAll("\n", " "), "a security setting is inside this line's value"],
  ...["client.id=a\\\nsecurity.protocol", "export security.protocol", "security protocol"].map((start) => [
    `bootstrap.servers=a:1\n${start}=SSL`,
    ":2: a security setting is inside this line's value",
  ]),
  [`${JAVA}consumer.ssl.truststore.location=x`, "consumer.ssl.truststore.location: has a prefix"],
  [`${JAVA}ssl.truststore.location=C:\\kafka\\t.p12`, "to Java a backslash is an escape"],
  [`${JAVA}ssl.keystore.certificate.chain=${"hunter2A".repeat(10)}`, "looks like a file's contents"],
  [OAUTH.replace("id.example", "u:hunter2@id.example"), "has a user name in it"],
  [JAVA.replace('"hunter2"', "“hunter2”"), "has curly quotes"],
  [JAVA.replace('"hunter2"', '"hunter2'), "sasl.jaas.config: cannot be read after its option number 1"],
  [JAVA.replace(" password", "\n password"), "end the line before it with a backslash"],
  [JAVA.replace("hunter2", "{{ hunter2 }}"), "is a placeholder"],
  [JAVA.replace("hunter2", "${file:/hunter2:key}"), "set SUBLET_KAFKA_SASL_PASSWORD"],
  [JAVA.replace("SASL_SSL", "SASL_SSL # secure"), "security.protocol: must be PLAINTEXT, SSL"],
  [
    JAVA.replace("SASL_SSL", "SASL_PLAINTEXT").replace("a:1", "SASL_SSL://a:1"),
    "but the brokers' addresses say SASL_SSL://",
  ],
  [JAVA.replace(/security.protocol.*/, ""), "sasl.mechanism: has no effect without security.protocol"],
  ...["securty.protocol", "consumer.security.protocol", "KAFKA_SECURITY_PROTOCOL", "SecurityProtocol"].map((key) => [
    `bootstrap.servers=a:1\n${key}=SSL`,
    "the connection would have no security",
  ]),
  [`${OAUTH}sasl.oauthbearer.assertion.file=x`, "sasl.oauthbearer.assertion.file: does not go with"],
  [
    `${OAUTH}${jaas('unsecuredLoginStringClaim_sub="a"', "oauthbearer.OAuthBearerLoginModule")}`,
    "(unsecuredLoginStringClaim_sub): Sublet cannot honour",
  ],
  [`${OAUTH}sasl.oauthbearer.extensions=auth=x`, 'is not "auth"'],
  ["hunter2", "Is it a Kafka client's file?"],
])("what cannot be honoured is refused by name, and no secret is repeated (%#)", (client, why) => {
  expect(refusalOf({ client })).toContain(why);
  expect(refusalOf({ client })).not.toContain("hunter2");
});

test("other properties are listed by name", () => {
  const more =
    "acks=all\nbasic.auth.user.info=u:hunter2\nssl.protocol=TLS\nhunter2.b\ngroup.id=old\nconsumer.security.protocol=SASL_SSL";
  expect(loaded({ client: JAVA + more }).notes).toEqual([
    expect.stringMatching(
      /: ignored: acks, basic.auth.user.info, ssl.protocol, line 8, group.id, consumer.security.protocol$/,
    ),
    expect.stringContaining("give --group"),
  ]);
  expect(loaded({ client: JAVA.replace("SASL_SSL", "PLAINTEXT") })).toMatchObject({
    kafka: { tls: undefined, sasl: undefined },
    notes: [
      expect.anything(),
      expect.stringContaining("security.protocol has no use for sasl.mechanism, sasl.jaas.config"),
    ],
  });
});

test("variables and flags go over a client file, which goes over the settings file unless that names it", () => {
  const client = JAVA.replace("hunter2", "{{ PASSWORD }}");
  const variables = { SUBLET_KAFKA_SASL_PASSWORD_FILE: scratchFile("password", "real") };
  const file = "kafka: { brokers: c:3, tls: false }";
  expect(loaded({ client, file, variables }).kafka).toMatchObject({
    brokers: [{ host: "a" }, {}],
    tls: {},
    sasl: { password: "real" },
  });
  expect(loaded({ client, variables, flags: { brokers: "d:4" } }).kafka).toMatchObject({
    brokers: [{ host: "d" }],
    tls: {},
  });
  const naming = `kafka.config: ${scratchFile("c.properties", JAVA)}\n`;
  expect(loaded({ file: `${naming}kafka: { brokers: c:3, tls: , sasl: {} }` }).kafka).toMatchObject({
    brokers: [{ host: "c" }],
    tls: {},
    sasl: { username: "u" },
  });
  for (const given of [{ file: naming + file }, { client: JAVA, variables: { SUBLET_KAFKA_TLS: "false" } }])
    expect(refusalOf(given)).toMatch(/kafka.tls: is false, but .*security.protocol asks for TLS/);
});

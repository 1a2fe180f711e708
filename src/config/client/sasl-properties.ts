import { fileURLToPath } from "node:url";
import { pairsOf } from "../sasl-schema.js";
import { ValueError } from "../units.js";
import { parseJaas } from "./jaas.js";
import type { Property } from "./properties.js";
import { PLACEHOLDER, type Translation } from "./translation.js";

const MECHANISMS = "PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER and AWS_MSK_IAM";
/** Some frameworks put a package of their own in front. */
const MODULES =
  /(^|\.)(org\.apache\.kafka\.common\.security\.\w+\.(Plain|Scram|OAuthBearer)|software\.amazon\.msk\.auth\.iam\.IAM)LoginModule$/;
/** An option with any other name may be a piece of a password that lacks its quotes. */
const NAMEABLE = /^(aws|oauth\.|ssl\.|unsecured|extension_|user|token|client|scope$|password$|debug$|serviceName$)/;
/** Classes whose work Sublet does itself: Kafka's own, Strimzi's and AWS's. */
const OAUTH_CLASSES =
  /^(org\.apache\.kafka\.[\w.]+\.(OAuthBearerLoginCallbackHandler|(Default|ClientCredentials|File)JwtRetriever)|io\.strimzi\.[\w.]+\.JaasClientOauthLoginCallbackHandler)$/;
const AWS_CLASSES = /^software\.amazon\.msk\.[\w.]+\.IAM(Client|OAuthBearerLogin)CallbackHandler$/;
const EXTENSION = /^(extension_|oauth\.sasl\.extension\.)(?=\w+$)/;
/** Options that change only how often or how loudly a client tries. */
const HARMLESS_OPTIONS =
  /^(debug|serviceName|user_.+|aws(DebugCreds|MaxRetries|MaxBackOffTimeMs|StsRegion)|oauth\.(username\.claim|(connect|read)\.timeout\.seconds))$/;

/** The options of the JAAS line, each as a property of its own. */
class Options {
  private readonly left = new Map<string, Property>();

  constructor(file: Translation) {
    const line = file.take("sasl.jaas.config");
    if (line === undefined) return;
    try {
      const { module, options } = parseJaas(line.value);
      if (!MODULES.test(module))
        file.refuse(line, `Sublet cannot run the login module ${module}. It signs in with ${MECHANISMS}`);
      else
        for (const [key, value] of options)
          this.left.set(key, {
            ...line,
            key: `${line.key} (${NAMEABLE.test(key) ? key : `option number ${this.left.size + 1}`})`,
            value,
          });
    } catch (error) {
      if (!(error instanceof ValueError)) throw error;
      const placeholder =
        "is a placeholder, and Sublet expands nothing in this file. Take the line out, and set SUBLET_KAFKA_SASL_USERNAME and SUBLET_KAFKA_SASL_PASSWORD";
      file.refuse(line, PLACEHOLDER.test(line.value) ? placeholder : error.message);
    }
  }

  get untaken(): [string, Property][] {
    return [...this.left];
  }

  take(...keys: string[]): Property | undefined {
    const found = keys.flatMap((key) => this.left.get(key) ?? []).find(({ value }) => value !== "");
    for (const key of keys) this.left.delete(key);
    return found;
  }
}

/** Takes the `sasl.*` properties of both dialects. */
export function translateSasl(file: Translation, protocol: Property): void {
  const mechanism = file.take("sasl.mechanism", "sasl.mechanisms");
  const name = mechanism?.value.toLowerCase().replaceAll("_", "-");
  if (mechanism === undefined || !/^(plain|scram-sha-(256|512)|oauthbearer|aws-msk-iam)$/.test(name ?? "")) {
    const what = mechanism === undefined ? "with no sasl.mechanism, Kafka's clients use Kerberos" : "is not supported";
    file.refuse(mechanism ?? protocol, `${what}. Sublet signs in with ${MECHANISMS}`);
    for (const { key } of file.untaken) if (key.startsWith("sasl.")) file.take(key);
    return;
  }
  const options = new Options(file);
  const classes = ["sasl.login.callback.handler.class", "sasl.client.callback.handler.class"]
    .concat("sasl.oauthbearer.jwt.retriever.class")
    .flatMap((key) => file.take(key) ?? []);
  for (const named of classes)
    if (!OAUTH_CLASSES.test(named.value) && !AWS_CLASSES.test(named.value))
      file.refuse(named, "Sublet cannot run a Java class. Give a password, or a token in kafka.sasl.tokenFile");
  const isAws =
    name === "aws-msk-iam" || (name === "oauthbearer" && classes.some(({ value }) => AWS_CLASSES.test(value)));
  file.give("sasl.mechanism", mechanism, isAws ? "aws-msk-iam" : name);
  if (isAws) {
    file.give("sasl.profile", options.take("awsProfileName"));
    file.give("sasl.roleArn", options.take("awsRoleArn"));
    file.give("sasl.roleSessionName", options.take("awsRoleSessionName"));
  } else if (name === "oauthbearer") translateOauth(file, options);
  else {
    giveEither(file, "sasl.username", file.take("sasl.username"), options.take("username"));
    giveEither(file, "sasl.password", file.take("sasl.password"), options.take("password"));
  }
  for (const [key, option] of options.untaken) {
    if (HARMLESS_OPTIONS.test(key) || (key === "tokenauth" && option.value === "false")) file.ignore(option);
    else file.refuse(option, "Sublet cannot honour this option");
  }
}

function giveEither(file: Translation, key: string, own: Property | undefined, option: Property | undefined): void {
  if (own !== undefined && option !== undefined && own.value !== option.value)
    file.refuse(own, `differs from ${option.key}, which means the same: keep one of them`);
  file.give(key, own ?? option);
}

function translateOauth(file: Translation, options: Options): void {
  const prefix = "sasl.oauthbearer";
  const client = (key: string): Property | undefined =>
    file.take(`${prefix}.client.${key}`, `${prefix}.client.credentials.client.${key}`);
  giveEither(file, "sasl.username", client("id"), options.take("clientId", "oauth.client.id"));
  giveEither(file, "sasl.password", client("secret"), options.take("clientSecret", "oauth.client.secret"));
  giveEither(file, "sasl.scope", file.take(`${prefix}.scope`), options.take("scope", "oauth.scope"));
  file.give("sasl.token", options.take("oauth.access.token"));
  file.give("sasl.tokenFile", options.take("oauth.access.token.location"));

  const url = file.take(`${prefix}.token.endpoint.url`) ?? options.take("oauth.token.endpoint.uri");
  const encodes = file.take(`${prefix}.header.urlencode`);
  if (url?.value.startsWith("file:")) {
    try {
      file.give("sasl.tokenFile", url, fileURLToPath(url.value));
    } catch {
      file.refuse(url, "is not a file's URL, such as file:///run/secrets/token");
    }
  } else {
    file.give("sasl.tokenUrl", url);
    // Unless told to, neither dialect encodes the secret.
    file.give("sasl.urlEncode", encodes ?? url, encodes?.value ?? "false");
  }

  const method = file.take(`${prefix}.method`);
  if (method !== undefined && !/^(oidc|default)$/i.test(method.value)) file.refuse(method, "must be oidc");
  const grant = file.take(`${prefix}.grant.type`);
  if (grant !== undefined && grant.value !== "client_credentials")
    file.refuse(grant, "Sublet asks for tokens only with client_credentials");

  const listed = file.take(`${prefix}.extensions`);
  const inLine = options.untaken.filter(([key]) => EXTENSION.test(key));
  if (inLine.length === 0) file.give("sasl.extensions", listed);
  else
    for (const [name, value] of pairsOf(listed?.value ?? "")) file.give(`sasl.extensions.${name}`, listed, value ?? "");
  for (const [key] of inLine) file.give(`sasl.extensions.${key.replace(EXTENSION, "")}`, options.take(key));
}

import type { Unanswered } from "../../kafka/greeting.js";
import { type About, type Fault, findingsOf } from "../finding.js";

const { problem } = findingsOf("reach");

/** Why an address gave no Kafka, when TLS is not to blame. */
export function reachFault(about: About, { stage, cause }: Unanswered): Fault {
  if (stage === "lookup")
    return problem(
      { ...about, detail: cause === "silent" ? "DNS gave no answer" : cause },
      "The host name cannot be looked up.",
      "Correct it in kafka.brokers. A name from Docker or Kubernetes works only inside that network.",
    );
  if (cause === "ECONNREFUSED")
    return problem(
      about,
      "The connection was refused, so nothing listens on that port.",
      "Start the broker, or correct the port in kafka.brokers.",
    );
  if (stage === "connect")
    return problem(
      { ...about, detail: cause === "silent" ? "no answer" : cause },
      "No connection could be made.",
      "Correct the address in kafka.brokers, or open the way to it: a firewall, a security group or a VPN.",
    );
  if (cause === "silent")
    return problem(
      about,
      "The port takes connections, but stays silent.",
      "Give kafka.brokers the port of a broker's listener. If it is one, check that the broker is not frozen, and that any proxy in between reaches it.",
    );
  if (cause === "foreign" || cause.startsWith("ERR_SSL"))
    return problem(
      about,
      "What answers there is not Kafka.",
      "Give kafka.brokers the port of a broker's listener, often 9092 or 9093, and not that of a web page, a REST proxy or a schema registry.",
    );
  return problem(
    about,
    "The port takes connections, and closes them without an answer.",
    "Give kafka.brokers the port of a broker's listener. If it is one, read the broker's log: Docker and proxies do this while the broker behind them is down.",
  );
}

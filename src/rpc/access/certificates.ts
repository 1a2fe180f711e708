import { createSecureContext, rootCertificates, type SecureContextOptions } from "node:tls";
import type { Logger } from "pino";
import type { TlsSettings } from "../../config/access-schema.js";
import { readPem } from "../../files/pem-file.js";

const CHECK_MS = 1000;

interface Pems {
  readonly cert: string;
  readonly key: string;
  readonly clientCa: string | undefined;
  readonly peerCa: string | undefined;
}

/** The server's TLS files, read again as they are renewed. A set that does not hold together is not taken. */
export class Certificates {
  onChange: () => void = () => undefined;
  private pems: Pems;
  private refused = "";

  constructor(
    private readonly settings: TlsSettings,
    private readonly logger: Logger,
  ) {
    this.pems = this.read();
    // Contents are compared, because mounted secrets are renewed by swapping links, which file watchers miss.
    setInterval(() => this.check(), CHECK_MS).unref();
  }

  get forServer(): SecureContextOptions {
    const { cert, key, clientCa } = this.pems;
    return { cert, key, ca: clientCa, minVersion: "TLSv1.2" };
  }

  get asksForClientCertificates(): boolean {
    return this.settings.clientCa !== undefined;
  }

  /** A replica shows its own certificate. With no CA named, it trusts the public ones and its own. */
  get forPeers(): { cert: string; key: string; ca: string } {
    const { cert, key, clientCa, peerCa } = this.pems;
    return { cert, key, ca: peerCa ?? [clientCa ?? "", cert, ...rootCertificates].join("\n") };
  }

  private read(): Pems {
    const { cert, key, clientCa, peerCa } = this.settings;
    const text = (path: string): string => readPem(path, "certificate");
    return {
      cert: text(cert),
      key: readPem(key, "key"),
      clientCa: clientCa && text(clientCa),
      peerCa: peerCa && text(peerCa),
    };
  }

  private check(): void {
    try {
      const pems = this.read();
      if (JSON.stringify(pems) === JSON.stringify(this.pems)) return;
      createSecureContext({ cert: pems.cert, key: pems.key, ca: pems.clientCa });
      this.pems = pems;
      this.refused = "";
      this.onChange();
      this.logger.info("the renewed TLS files are in use");
    } catch (error) {
      const { message } = error as Error;
      if (message !== this.refused)
        this.logger.warn(`the TLS files have changed but cannot be used, so the old ones stay: ${message}`);
      this.refused = message;
    }
  }
}

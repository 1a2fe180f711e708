import { X509Certificate } from "node:crypto";
import { ConfigError } from "../core/config-error.js";

/** A mark before the first line takes a block out. */
const START = /-----BEGIN(?<!(?:#|\/\/|;)[ \t]{0,100}-----BEGIN)\s([A-Z\d\s]{1,40})-----/g;
const END = /-----END\s[A-Z\d\s]{1,40}-----/;
const CERTIFICATE = /^(X509 |TRUSTED )?CERTIFICATE$/;

export interface Block {
  readonly label: string;
  readonly pem: string;
}

/**
 * The blocks of PEM, each in its usual layout. The text may have been through a variable or a template: its lines may
 * be indented or joined, or have `\n` written out. Throws a ConfigError.
 */
export function pemBlocks(written: string, name: string): Block[] {
  const text = written.replace(/\\[rn]/g, "\n");
  const starts = [...text.matchAll(START)];
  return starts.map(({ 0: start, 1: label = "", index }, place) => {
    const rest = text.slice(index + start.length, starts[place + 1]?.index);
    const end = rest.search(END);
    if (end < 0) throw new ConfigError(`${name} is cut short: a BEGIN line has no END line`);
    return blockOf(label.replace(/\s/g, " "), rest.slice(0, end));
  });
}

/** The certificates that TLS takes from PEM as it stands. It skips an indented one, and stops at a damaged one. */
export function certificatesRead(pem: string): X509Certificate[] {
  const read: X509Certificate[] = [];
  const blocks = pem.split(/^(?=\ufeff?-----BEGIN )/m);
  try {
    for (const block of blocks.filter((each) => CERTIFICATE.test(/^\ufeff?-----BEGIN ([^-]*)/.exec(each)?.[1] ?? "")))
      read.push(new X509Certificate(block));
  } catch {
    // Those before it stand.
  }
  return read;
}

/** How many certificates that are not commented out TLS would pass over. */
export function countUnread(pem: string): number {
  const written = [...pem.matchAll(START)].filter(([, label = ""]) => CERTIFICATE.test(label));
  return written.length - certificatesRead(pem).length;
}

function blockOf(label: string, lines: string): Block {
  const [all = "", kind, cipher] = /Proc-Type: ?(4,ENCRYPTED)\s*DEK-Info: ?([\w-]+,[\da-f]+)/i.exec(lines) ?? [];
  const headers = kind === undefined ? "" : `Proc-Type: ${kind}\nDEK-Info: ${cipher}\n\n`;
  const body = lines.replace(all, "").replace(/\s/g, "");
  return {
    label,
    pem: `-----BEGIN ${label}-----\n${headers}${body.replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`,
  };
}

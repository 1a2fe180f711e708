import { ConfigError } from "../core/config-error.js";

/** As OpenSSL finds a block: its first line stands alone. So a mark before that line takes the block out. */
const STRICT_START = /^\ufeff?-----BEGIN ([A-Z\d ]{1,40})-----[ \t]*$/gm;
const LOOSE_START = /-----BEGIN\s([A-Z\d\s]{1,40})-----/g;
const END = /-----END\s[A-Z\d\s]{1,40}-----/;
const COMMENT = /^[ \t]*(#|\/\/|;).*$/gm;

export interface Block {
  readonly label: string;
  readonly pem: string;
}

/**
 * The blocks of PEM, each in its usual layout. A setting's own text, or a file in which OpenSSL would find none, may
 * have been through a variable or a template: its lines may be indented or joined, or have `\n` written out.
 * Throws a ConfigError.
 */
export function pemBlocks(written: string, name: string, isFile: boolean): Block[] {
  // `cat` joins two files on one line if the first has no line end.
  const whole = written.replace(/(?<=^-----END [A-Z\d ]{1,40}-----)(?=-----BEGIN)/gm, "\n");
  const isStrict = isFile && whole.search(STRICT_START) >= 0;
  const text = isStrict ? whole : whole.replace(COMMENT, "");
  const starts = [...text.matchAll(isStrict ? STRICT_START : LOOSE_START)];
  return starts.map(({ 0: start, 1: label = "", index }, place) => {
    const rest = text.slice(index + start.length, starts[place + 1]?.index);
    const end = rest.search(END);
    if (end < 0) throw new ConfigError(`${name} is cut short: a BEGIN line has no END line`);
    return blockOf(label.replace(/\s/g, " "), rest.slice(0, end).replace(/\\[rn]/g, "\n"));
  });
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

import { type Logger, pino } from "pino";
import pretty from "pino-pretty";
import { printable } from "./terminal.js";

/** JSON lines on standard output, or coloured text when that is a terminal. */
export function createLogger(level: string): Logger {
  const options = {
    level,
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  if (!process.stdout.isTTY) return pino(options, pino.destination({ sync: true }));
  const messageFormat = (line: Record<string, unknown>, key: string): string => printable(String(line[key]));
  return pino(options, pretty({ sync: true, singleLine: true, translateTime: "SYS:HH:MM:ss", messageFormat }));
}

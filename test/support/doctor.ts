import { loadConfig } from "../../src/config/load.js";
import { examine } from "../../src/doctor/examine.js";
import { type Finding, isFault } from "../../src/doctor/finding.js";
import { scratchFile } from "./scratch.js";

export const settingsFile = (settings: object) => scratchFile("sublet.json", JSON.stringify(settings));

/** Runs the checks of `sublet doctor` in this process. */
export function doctor(settings: object, published: string[] = []) {
  return examine(loadConfig({ flags: { config: settingsFile(settings) }, variables: {} }), published);
}

/** A finding as one line, to be matched. */
export function lineOf(finding: Finding) {
  const { status, check, subject, detail, message } = finding;
  const cure = isFault(finding) ? [finding.cure, ...finding.commands] : [];
  return [`${status} ${check}`, subject, detail, message, ...cure].filter(Boolean).join(" | ");
}

export const faultsOf = (findings: Iterable<Finding>) => [...findings].filter(isFault).map(lineOf);

export const uncheckedOf = (findings: Iterable<Finding>) =>
  [...findings].filter(({ status }) => status === "unchecked").map(lineOf);

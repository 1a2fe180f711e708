import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./toolchains.js";

/** A page's fenced blocks, in order. */
export function fencedBlocks(page: string) {
  const found = readFileSync(join(ROOT, page), "utf8").matchAll(/^```(\w*)\n(.*?)^```/gms);
  return [...found].map(([, language, code]) => ({ language, code }));
}

/** A page's fenced blocks in one language. */
export function codeBlocks(language: string, page: string) {
  return fencedBlocks(page)
    .filter((block) => block.language === language)
    .map(({ code }) => code);
}

/** The one fenced block of a page that has this text in it. */
export function codeBlock(containing: string, page = "README.md") {
  const blocks = fencedBlocks(page).filter(({ code }) => code.includes(containing));
  if (blocks.length !== 1) throw new Error(`${page} has ${blocks.length} blocks with ${containing}`);
  return blocks[0].code;
}

/** The start of a sentence: "1 message was", "2 messages were". */
export function were(count: number, noun: string): string {
  return count === 1 ? `1 ${noun} was` : `${count} ${noun}s were`;
}

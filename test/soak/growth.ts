export type Sample = Readonly<Record<string, number>>;

/** How much each figure may rise, from the second quarter of a run to its last. The first is warm-up. */
const ALLOWED = { heapMiB: 1.5, rssMiB: 25, handles: 4, descriptors: 2, programRssMiB: 25, programDescriptors: 2 };

/** Compares each quarter's lowest sample: a leak raises that, and a connection that is still draining does not. */
export function findGrowth(samples: readonly Sample[]) {
  const quarter = Math.floor(samples.length / 4);
  if (quarter === 0) return { lines: [], faults: [`${samples.length} rounds are too few to judge`] };
  const rows = Object.entries(ALLOWED).map(([name, allowed]) => {
    const [early, late] = [samples.slice(quarter, 2 * quarter), samples.slice(-quarter)].map((part) =>
      Math.min(...part.map((sample) => sample[name])),
    );
    return {
      name,
      line: `${name}: ${+early.toFixed(1)} early, ${+late.toFixed(1)} late`,
      isFlat: late - early <= allowed,
    };
  });
  return {
    lines: rows.map(({ line }) => line),
    faults: rows.filter(({ isFlat }) => !isFlat).map(({ name }) => `${name} has grown`),
  };
}

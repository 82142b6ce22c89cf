import { expect, test } from "vitest";
import { sampleLines } from "../examples/demo/lines.js";
import { type Story, stories, tell } from "../examples/demo/story.js";

const lineCount = 3000;

test.each(Object.keys(stories) as Story[])(
  "a stream through three processes survives the death of: %s",
  async (story) => {
    const result = await tell(story, sampleLines(lineCount));

    expect(result.acknowledgedBeforeKill).toBeGreaterThan(0);
    expect(result.inFlightAtKill).toBeGreaterThan(0);
    expect(result.acknowledgedBeforeKill + result.inFlightAtKill).toBeLessThan(lineCount);
    expect(result.checks.filter(({ holds }) => !holds)).toEqual([]);
    if (story !== "all") expect(result.victims).not.toContain(result.newLeader);
  },
);

/** These tests check how labels are fitted along an axis. */
import { expect, test } from "vitest";
import { LETTER, spreadTicks } from "./ticks";

test.each([[[5]], [[0, 1]], [[0, 1, 2, 3, 100]], [[0, 97, 98, 99, 100]]])("the labels of %j are apart", (xs) => {
  for (const width of [200, 300, 1000]) {
    const place = (x: number) => (x * width) / 100;
    const ticks = spreadTicks(xs, place, () => "2008-02-06", width);
    const edges = ticks.flatMap((x) => [place(x) - 5 * LETTER, place(x) + 5 * LETTER]);
    expect(ticks.length).toBeGreaterThan(0);
    expect(edges).toEqual(edges.toSorted((a, b) => a - b));
  }
});

/** These tests cover the schema of the address: types, owners, and the links of earlier releases. */
import { expect, test } from "vitest";
import { changed, format, PARAMETERS, pageOf, parse } from "./parameters";

const TIME = "2019-03-21T14:00:00Z";

test("a value of the wrong type and an unknown name are ignored", () => {
  const wrong = "first=2008-02-30&last=soon&time=14&from=0h&zone=mars&width=wide&colour=red&constructor=1";
  expect(parse(`#view=map&${wrong}&carrier=WN`)).toEqual({ view: "map", carrier: "WN" });
});

test("a number is held within its range", () => {
  expect(["-3", "2.5", "1e9", "x"].map(PARAMETERS.belt.read)).toEqual([0, 2.5, 6, null]);
});

test("a view does not see the parameters of another view", () => {
  expect(parse("#view=now&carrier=UA&first=2008-02-02&airport=ORD")).toEqual({ view: "now", airport: "ORD" });
});

test("a link to another view keeps what both share, and nothing else", () => {
  const job = parse(`#stream=a&view=job&job=7&find=fan&from=6h&time=${TIME}`);
  expect(changed(job, { view: "node", node: "n1" })).toEqual({
    stream: "a",
    view: "node",
    job: "7",
    node: "n1",
    from: "6h",
    time: TIME,
  });
  expect(changed(parse("#view=health&sort=score"), { view: "matrices" })).toEqual({ view: "matrices" });
  const day = parse("#view=time&first=2008-02-06&carrier=UA&via=ORD");
  expect(changed(day, { view: "map" })).toEqual({ view: "map", first: "2008-02-06", carrier: "UA" });
  expect(changed(changed(day, { view: "now" }), { view: "map" })).toEqual({ view: "map" });
});

test("a change within a view keeps the view's own parameters", () => {
  const list = parse("#view=incidents&q=fan&page=2");
  expect(changed(list, { view: "incidents", page: null, state: "firing" })).toEqual({
    view: "incidents",
    q: "fan",
    state: "firing",
  });
});

test("the links of alerts and of earlier releases open the view that they mean", () => {
  expect(parse(`#stream=a&node=n1&time=${TIME}`)).toEqual({ stream: "a", view: "node", node: "n1", time: TIME });
  expect(parse(`#node=n1&time=${TIME}&incident=ab`)).toEqual({ view: "incident", node: "n1", incident: "ab" });
  expect(parse("#view=alerts")).toEqual({ view: "incidents", from: "all" });
  expect(parse("#node=n1")).toEqual({ view: "overview", node: "n1" });
  expect(parse("#view=gone")).toEqual({ view: "overview" });
});

test("any text survives the round trip", () => {
  const address = changed(parse(""), { view: "incidents", q: "a&b=c #ü+%" });
  expect(parse(format(address))).toEqual(address);
});

test("two nodes are two pages, but a choice on the overview is not", () => {
  expect(pageOf(parse("#view=node&node=a"))).not.toBe(pageOf(parse("#view=node&node=b")));
  expect(pageOf(parse("#node=a"))).toBe(pageOf(parse("#node=b")));
});

/**
 * This script generates src/core/api.generated.ts from the daemon's OpenAPI document. With `--check`, it fails if that
 * file is stale. The `python` on the path must have Oddwatch installed, as it does under `make api-types`.
 */
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { compile } from "json-schema-to-typescript";

const TARGET = new URL("../src/core/api.generated.ts", import.meta.url);
const BANNER =
  "// Generated from daemon/oddwatch/api/schemas, which describes each field. Do not edit; run `make api-types`.";
const API_PREFIX = "/api/v1/";

/** Drop descriptions, so that rewording one does not change the output, and give tuples the form that `compile` reads. */
function simplify(key: string, value: unknown): unknown {
  if (["description", "title"].includes(key) && typeof value === "string") return undefined;
  if (["minItems", "maxItems"].includes(key)) return undefined;
  const { prefixItems } = Object(value);
  return prefixItems
    ? { type: "array", items: prefixItems, minItems: prefixItems.length, additionalItems: false }
    : value;
}

function objectOf(properties: object) {
  return { type: "object", properties, required: Object.keys(properties) };
}

const text = execFileSync("python", ["-m", "oddwatch.api.openapi"], { encoding: "utf8", maxBuffer: 1 << 26 });
const { paths, components, "x-websockets": websockets } = JSON.parse(text, simplify);

// `Replies` has a key such as "GET streams/{name}/frame" for each JSON route that the dashboard can call.
const replies = {};
for (const path of Object.keys(paths).filter((path) => path.startsWith(API_PREFIX))) {
  for (const method of Object.keys(paths[path])) {
    const { responses } = paths[path][method];
    const body = (responses[200] ?? responses[201])?.content?.["application/json"];
    if (body) replies[`${method.toUpperCase()} ${path.slice(API_PREFIX.length)}`] = body.schema;
  }
}
const { text: textMessage, binary_head: binaryHead } = websockets[`${API_PREFIX}streams/{name}/live`];
const root = objectOf({
  replies: { title: "Replies", ...objectOf(replies) },
  error: paths[`${API_PREFIX}status`].get.responses.default.content["application/json"].schema,
  textMessage: { title: "TextMessage", ...textMessage },
  binaryHead,
});

// `compile` names only the schemas under `definitions`.
const schema = JSON.stringify({ ...root, definitions: components.schemas }).replaceAll(
  "components/schemas",
  "definitions",
);
const declarations = await compile(JSON.parse(schema), "Api", {
  additionalProperties: false,
  bannerComment: "",
  format: false,
});
// Each declaration gets one line.
const lines = declarations.split(/^(?=export )/m).map((declaration) =>
  declaration
    .trim()
    .replace(/(?<=\{)\n|\n(?=\})/g, " ")
    .replace(/\n/g, "; "),
);
const generated = `${[BANNER, ...lines.filter(Boolean).sort()].join("\n")}\n`;

if (!process.argv.includes("--check")) writeFileSync(TARGET, generated);
else if (readFileSync(TARGET, "utf8") !== generated) {
  console.error("src/core/api.generated.ts is stale; run `make api-types`.");
  process.exit(1);
}

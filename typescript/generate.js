// Writes the types of the client's calls to the file that is named, from the OpenAPI description of proto/.
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import openapiTS, { astToString } from "openapi-typescript";

const python = process.env.PYTHON ?? fileURLToPath(new URL("../.venv/bin/python", import.meta.url));
const script = "from lensq_services.sampler.openapi import openapi; print(openapi().decode())";
const described = JSON.parse(execFileSync(python, ["-c", script], { encoding: "utf8" }));

const schemas = {};

function take(name) {
  if (name in schemas) return;
  schemas[name] = described.components.schemas[name];
  // The sampler also reads each field in snake_case, but one spelling is enough.
  for (const field of Object.keys(schemas[name].properties ?? {})) {
    if (field.includes("_")) delete schemas[name].properties[field];
  }
  for (const [, inner] of JSON.stringify(schemas[name]).matchAll(/#\/components\/schemas\/(\w+)/g))
    take(inner);
}

for (const method of ["Page", "Recommend", "Record"]) {
  take(`${method}Request`);
  take(`${method}Response`);
}
const types = astToString(await openapiTS({ ...described, paths: {}, components: { schemas } }));
writeFileSync(process.argv[2], `// Generated from proto/ by \`make reference\`. Do not edit.\n\n${types}`);

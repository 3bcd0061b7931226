import fs from "node:fs";
import path from "node:path";
import Ajv from "ajv";
import addFormats from "ajv-formats";
import { PROJECT } from "../../support/brep.js";

// The index of @octokit/openapi loads 400 MB, so the one file that is needed is read directly.
const read = (name) => JSON.parse(fs.readFileSync(path.join(PROJECT, "node_modules/@octokit", name), "utf8"));
const api = read("openapi/generated/api.github.com.json");
const webhookExamples = read("webhooks-examples/api.github.com/index.json");

const ajv = new Ajv({
  strict: false,
  validateSchema: false,
  inlineRefs: false,
  code: { optimize: false },
  logger: false,
});
addFormats(ajv);

/** Copies a schema with all that it refers to, and writes OpenAPI's `nullable` in a form that Ajv takes everywhere. */
function withReferences(schema) {
  const schemas = {};
  const convert = (_key, value) => {
    const name = typeof value?.$ref === "string" ? value.$ref.split("/").at(-1) : undefined;
    if (name !== undefined && !(name in schemas)) {
      schemas[name] = {};
      schemas[name] = copy(api.components.schemas[name]);
    }
    return value?.nullable === true ? { anyOf: [{ type: "null" }, { ...value, nullable: undefined }] } : value;
  };
  const copy = (value) => JSON.parse(JSON.stringify(value, convert));
  return { ...copy(schema), components: { schemas } };
}

const validators = new Map();

/** Lists what is wrong with a value, by a schema from GitHub's description of its API. */
function problemsBy(schema, value) {
  if (!validators.has(schema)) validators.set(schema, ajv.compile(withReferences(schema)));
  const validate = validators.get(schema);
  return validate(value) ? [] : validate.errors.map(({ instancePath, message }) => `${instancePath} ${message}`);
}

const resolved = (value) =>
  value?.$ref
    ? value.$ref
        .split("/")
        .slice(1)
        .reduce((at, key) => at[key], api)
    : value;
const bodySchemaOf = (message) => resolved(message)?.content?.["application/json"]?.schema;

function operationOf(route) {
  const [method, template] = route.split(" ");
  return api.paths[template][method.toLowerCase()];
}

/** `route` is such as `GET /app`. A name that the operation does not have is a problem too, as GitHub would drop it. */
export function requestProblems(route, query, body) {
  const operation = operationOf(route);
  const schema = bodySchemaOf(operation.requestBody);
  const known = [
    ...(operation.parameters ?? []).map((each) => resolved(each).name),
    ...Object.keys(schema?.properties ?? {}),
  ];
  const unknown = [...query.keys(), ...Object.keys(body ?? {})].filter((name) => !known.includes(name));
  return [...unknown.map((name) => `${name} is unknown`), ...(schema ? problemsBy(schema, body ?? {}) : [])];
}

/** Any operation can fail with a status that it does not list, and then has GitHub's basic error. */
export function replyProblems(route, status, body) {
  const schema = bodySchemaOf(operationOf(route).responses[status]);
  if (schema === undefined && status < 400) return [`status ${status} is not documented`];
  return problemsBy(schema ?? api.components.schemas["basic-error"], body);
}

/** One of the example replies in GitHub's description. */
export const replyExample = (name) => structuredClone(api.components.examples[name].value);

/** The payloads that GitHub has published for one event. */
export const payloadExamples = (event) => structuredClone(webhookExamples.find(({ name }) => name === event).examples);

export const EVENT_NAMES = webhookExamples.map(({ name }) => name);
